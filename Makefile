# One setting for every build and tool, so that they share a build cache.
export CGO_ENABLED := 0

.DEFAULT_GOAL := help
.PHONY: help build test lint generate

help: ## List the targets
	@grep -hE '^[a-z-]+:.*## ' $(MAKEFILE_LIST) | sort | awk -F ':.*## ' '{printf "  %-18s %s\n", $$1, $$2}'

build: ## Build the five programs into bin/
	go build -o bin/ ./cmd/...

TEST_PACKAGES := postgresql pgbouncer openssh-server openssh-client

test: ## Run the tests that need no VM
	@scripts/need $(TEST_PACKAGES)
	go test ./...

lint: .protodeps ## Type-check and lint all code, and check that gen/ is up to date
	go build ./...
	go vet -tags lab ./...
	go mod tidy -diff
	scripts/tool golangci-lint run
	scripts/tool buf lint proto
	scripts/tool buf format --diff --exit-code proto
	scripts/tool sqlc diff
	@fresh=$$(mktemp -d) && trap 'rm -r $$fresh' EXIT && scripts/tool buf generate -o $$fresh && \
		diff -r -x db gen $$fresh/gen || { echo "gen/ is out of date; run make generate"; exit 1; }

generate: .protodeps ## Regenerate gen/ from proto/ and sql/
	scripts/tool buf format -w proto
	scripts/tool buf generate
	scripts/tool sqlc generate

.protodeps: tools/protodeps/main.go go.mod
	go run ./tools/protodeps $@
	@touch $@

include $(wildcard mk/*.mk)
