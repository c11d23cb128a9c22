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

generate: .protodeps ## Regenerate gen/ from proto/ and sql/
	scripts/tool buf format -w proto
	scripts/tool buf generate
	@if [ -f sqlc.yaml ]; then scripts/tool sqlc generate; fi

.protodeps: tools/protodeps/main.go go.mod
	go run ./tools/protodeps $@
	@touch $@

include $(wildcard mk/*.mk)
