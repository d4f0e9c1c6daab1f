.PHONY: build test lint

build:
	CGO_ENABLED=0 go build -o gatehouse ./cmd/gatehouse

# GOTESTFLAGS=-race adds the race detector, to the binary under test too.
test:
	@.ci/install-packages
	@.ci/test $(GOTESTFLAGS)

lint:
	@.ci/lint
