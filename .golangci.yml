version: "2"

run:
  tests: true

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gocritic
    - gosec
    - misspell
    - nilerr
    - nolintlint
    - revive
    - rowserrcheck
    - sqlclosecheck
    - unconvert
    - unparam
    - usestdlibvars
    - usetesting
  settings:
    depguard:
      rules:
        only-caddymodule-knows-caddy:
          files: ["!**/caddymodule/**", "!**/cmd/**"]
          deny:
            - pkg: github.com/caddyserver
              desc: keep Caddy behind caddymodule
        no-guessable-randomness:
          files: ["!$test"]
          deny:
            - pkg: math/rand
              desc: use crypto/rand
        # The layers of docs/architecture.md, which are folders. Each rule names one, and
        # exempts itself and those above it. Tests may import anything.
        layer-caddymodule:
          files: ["!$test", "!**/{cmd,caddymodule}/**"]
          deny:
            - {pkg: github.com/gatehouse-auth/gatehouse/caddymodule, desc: &order "import only from lower layers; see docs/architecture.md"}
        layer-engine:
          files: ["!$test", "!**/{cmd,caddymodule}/**", "!**/internal/{engine,testenv}/**"]
          deny:
            - {pkg: github.com/gatehouse-auth/gatehouse/internal/engine, desc: *order}
        layer-store:
          files: ["!$test", "!**/{cmd,caddymodule}/**", "!**/internal/{engine,store,testenv}/**"]
          deny:
            - {pkg: github.com/gatehouse-auth/gatehouse/internal/store, desc: *order}
        layer-web:
          files: ["!$test", "!**/{cmd,caddymodule}/**", "!**/internal/{engine,store,web,testenv}/**"]
          deny:
            - {pkg: github.com/gatehouse-auth/gatehouse/internal/web, desc: *order}
        layer-admin:
          files: ["!$test", "!**/{cmd,caddymodule}/**", "!**/internal/{engine,store,web,admin,testenv}/**"]
          deny:
            - {pkg: github.com/gatehouse-auth/gatehouse/internal/admin, desc: *order}
        layer-auth:
          files: ["!$test", "!**/{cmd,caddymodule}/**", "!**/internal/{engine,store,web,admin,auth,testenv}/**"]
          deny:
            - {pkg: github.com/gatehouse-auth/gatehouse/internal/auth, desc: *order}
        layer-core:
          files: ["!$test", "!**/{cmd,caddymodule}/**", "!**/internal/{engine,store,web,admin,auth,core,testenv}/**"]
          deny:
            - {pkg: github.com/gatehouse-auth/gatehouse/internal/core, desc: *order}
        layer-oauth:
          files: ["!$test", "**/{delegate,ldapbackend,twofactor}/**"]
          deny:
            - {pkg: github.com/gatehouse-auth/gatehouse/oauth, desc: *order}
        layer-ldapbackend:
          files: ["!$test", "**/{delegate,oauth,twofactor}/**"]
          deny:
            - {pkg: github.com/gatehouse-auth/gatehouse/ldapbackend, desc: *order}
        layer-twofactor:
          files: ["!$test", "**/{delegate,ldapbackend,oauth}/**"]
          deny:
            - {pkg: github.com/gatehouse-auth/gatehouse/twofactor, desc: *order}
        layer-base:
          files: ["!$test", "**/internal/base/**"]
          deny:
            - {pkg: github.com/gatehouse-auth/gatehouse/delegate, desc: *order}
            - {pkg: github.com/gatehouse-auth/gatehouse/ldapbackend, desc: *order}
            - {pkg: github.com/gatehouse-auth/gatehouse/oauth, desc: *order}
            - {pkg: github.com/gatehouse-auth/gatehouse/twofactor, desc: *order}
        test-code-stays-in-tests:
          files: ["!$test", "!**/internal/testenv/**"]
          deny:
            - {pkg: github.com/gatehouse-auth/gatehouse/internal/testenv, desc: it is for tests}
        testing-stays-in-tests:
          files: ["!$test", "!**/internal/testenv/**", "!**/delegate/delegatetest/**"]
          deny:
            - {pkg: testing, desc: it is for tests}
            - {pkg: net/http/httptest, desc: it is for tests}
            - {pkg: github.com/gatehouse-auth/gatehouse/delegate/delegatetest, desc: it is for tests}
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      enable-default-rules: true
      rules:
        # Six parameters and a context.
        - {name: argument-limit, arguments: [7], exclude: [TEST]}
  exclusions:
    presets:
      - std-error-handling
    rules:
      # Tests start programs and hold passwords by design.
      - path: (_test\.go|internal/testenv/)
        linters: [gosec]

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
