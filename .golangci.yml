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
    nolintlint:
      require-explanation: true
      require-specific: true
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
