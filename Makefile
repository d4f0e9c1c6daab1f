.PHONY: build test lint deadcode bench fuzz dist

build:
	CGO_ENABLED=0 go build -trimpath -buildvcs=auto -o gatehouse ./cmd/gatehouse

# GOTESTFLAGS=-race adds the race detector, to the binary under test too.
test:
	@.ci/install-packages
	@.ci/test $(GOTESTFLAGS)

lint:
	@.ci/lint

# It takes a minute each time, so lint leaves it out.
deadcode:
	go run golang.org/x/tools/cmd/deadcode@v0.52.0 -test ./...

# BENCH=Issuer picks benchmarks by name, and BENCHFLAGS=-h lists their flags.
bench: build
	@.ci/install-packages
	CI=true go test ./internal/e2e/bench -run '^$$' -bench '$(or $(BENCH),.)' -benchtime 1x -timeout 30m $(BENCHFLAGS)

# PLATFORMS="linux/amd64 darwin/amd64" picks others.
dist:
	@packaging/dist

fuzz:
	@.ci/fuzz
