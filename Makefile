# One setting for every build and tool, so that they share a build cache.
export CGO_ENABLED := 0

ARCH ?= $(shell go env GOARCH)
PREFIX ?= /usr/local
VERSION ?= $(shell git describe --tags --match 'v[0-9]*' --dirty 2>/dev/null || echo v0.0.0-$$(git describe --always --dirty 2>/dev/null || echo source))
export STAMP := -X github.com/metalrun/metalrun/internal/process/version.stamp=$(VERSION)
INSTALLER_PACKAGES := ca-certificates cpio ipxe kmod xz-utils zstd \
	$(if $(filter amd64,$(shell go env GOHOSTARCH)),grub-common grub-efi-amd64-bin grub-pc-bin mtools xorriso)
IMAGE_PACKAGES := dosfstools e2fsprogs fakeroot gdisk mmdebstrap mtools uidmap zstd
LAB_PACKAGES := postgresql iproute2 ipxe-qemu ovmf qemu-system-x86 seabios $(INSTALLER_PACKAGES) $(IMAGE_PACKAGES)
KEA_PACKAGES := kea-ctrl-agent kea-dhcp4-server
GUEST_TOOL_PACKAGES := libnm0 libyaml-0-2 python3-configobj python3-jinja2 python3-jsonpatch python3-jsonschema python3-netifaces python3-oauthlib python3-requests python3-yaml
TEST_PACKAGES := binutils cpio grub-common squashfs-tools chromium postgresql pgbouncer openssh-server iproute2 curl fdisk gdisk mtools dosfstools bzip2 xz-utils zstd qemu-utils python3-sushy openipmi ipmitool e2fsprogs nats-server prometheus openssl $(KEA_PACKAGES) $(GUEST_TOOL_PACKAGES)

# The lab and some tests make network namespaces, and VMs need taps. Where a user may not, they run through sudo.
MAY = true
demo test-lab: MAY = test -w /dev/net/tun
SUDO = $(shell [ "$$(id -u)" = 0 ] || unshare -Urn $(MAY) 2>/dev/null || echo sudo -E env "PATH=$$PATH")
# The black-box tests run the programs in bin/, which Go's test cache knows nothing of.
GO_TEST = go test -count=1 $(if $(SUDO),-exec '$(SUDO)')

.DEFAULT_GOAL := help
.PHONY: help build installer install dist lab-image lab-image-lvm guest-tools lab-kube lab-files dev demo test test-race test-lab test-lab-repave test-guards test-model fuzz release-data chaos bench bench-control bench-boot bench-image bench-share lint lint-js format generate

help: ## List the targets
	@grep -hE '^[a-z-]+:.*## ' $(MAKEFILE_LIST) | awk -F ':.*## ' '{printf "  %-18s %s\n", $$1, $$2}'

build: ## Build the five programs into bin/
	go build -ldflags='$(STAMP)' -o bin/ ./cmd/...

installer: build ## Pack the installer, a kernel and iPXE into bin/boot, for an edge's --files-dir; ARCH=arm64 adds that one
	@scripts/need $(INSTALLER_PACKAGES)
	GOARCH=$(ARCH) go build -ldflags='-s -w' -o bin/init-$(ARCH) ./cmd/installer
	scripts/pack-installer bin/init-$(ARCH) bin/boot $(ARCH)

install: installer ## Install the programs and the boot files under PREFIX
	scripts/install bin bin/boot $(DESTDIR)$(PREFIX)

dist: ## Build archives and .deb packages into dist/; TARGETS=linux/amd64 picks some
	@scripts/need $(INSTALLER_PACKAGES)
	scripts/dist $(VERSION) $(or $(TARGETS),linux/amd64 linux/arm64 darwin/amd64 darwin/arm64)

lab-image: ## Build and cache the lab's OS image, linked as bin/lab-image
	@scripts/need $(IMAGE_PACKAGES)
	@mkdir -p bin
	image=$$(scripts/lab-image) && ln -sf "$$image" bin/lab-image

lab-image-lvm: ## Build and cache the lab's second image, which is like Rocky Linux, as bin/lab-image-lvm
	@scripts/need $(IMAGE_PACKAGES) qemu-system-x86 qemu-utils
	@mkdir -p bin
	image=$$(scripts/lab-image-lvm) && ln -sf "$$image" bin/lab-image-lvm

guest-tools:
	@scripts/need $(GUEST_TOOL_PACKAGES)
	@mkdir -p bin
	tools=$$(scripts/guest-tools) && ln -sfn "$$tools" bin/guest-tools
	@scripts/boot-loaders >/dev/null

lab-kube:
	@scripts/need etcd-server zstd
	@mkdir -p bin
	kube=$$(scripts/kube) && node=$$(scripts/lab-node "$$kube") && ln -sfn "$$kube" bin/kube && ln -sf "$$node" bin/lab-node

lab-files:
	@scripts/need $(LAB_PACKAGES)
	@$(MAKE) --no-print-directory installer lab-image

dev: build ## Run everything in one process, with a few fake machines
	@scripts/need postgresql
	@bin/metalrun dev --data-dir .dev --fake-machines 3

demo: lab-files ## Repave a virtual machine from end to end; FAST=1 adds a repave by kexec, and KEEP=1 leaves it up
	@$(SUDO) bin/metalrun lab --image bin/lab-image --machines 1 --demo $(if $(filter 1,$(FAST)),--fast) $(if $(filter 1,$(KEEP)),--keep)

test: build guest-tools ## Run the tests that need no VM
	@scripts/need $(TEST_PACKAGES)
	@# Most of them wait more than they compute. The longest go first.
	$(GO_TEST) -p 4 -parallel 8 ./test/power ./test/api $$(go list ./... | grep -v /test/system)
	@# These check deadlines, so they have the machine to themselves.
	$(GO_TEST) ./test/system

test-lab: lab-files $(if $(NO_KUBE),,lab-kube) $(if $(NO_LVM),,lab-image-lvm) ## Run the tests that boot VMs or Kubernetes; RUN=PATTERN picks some
	@scripts/need $(KEA_PACKAGES) busybox curl git openipmi procps qemu-utils systemd
	$(if $(NO_KUBE),,scripts/tool helm version && ln -sf "$$(go tool -modfile=tools/helm/go.mod -n helm)" bin/helm)
	$(GO_TEST) -tags lab -timeout 150m -v -run '$(RUN)' -p 1 ./internal/lab ./test/lab

test-lab-repave: ## Run one of them, a repave through crashes
	@$(MAKE) --no-print-directory test-lab NO_KUBE=1 NO_LVM=1 RUN=TestRepaveThroughCrashes

test-race: ## Run the tests, and the programs that they start, under the race detector
	@scripts/need $(TEST_PACKAGES) gcc libc6-dev
	@# Tests kill servers, so a race in one need not fail a test. Each process reports to a file instead.
	reports=$$(mktemp -d) && trap 'rm -r $$reports' EXIT && \
		GOFLAGS=-race GORACE=log_path=$$reports/race $(MAKE) --no-print-directory test CGO_ENABLED=1; \
		status=$$?; ! grep -rh '' $$reports && exit $$status

chaos: build ## Drive RUNS=2000 runs and the model through random faults, and check the history; SEED=N repeats one
	@scripts/need postgresql
	$(GO_TEST) -timeout 0 -v -run 'TestChaos$$' ./test/system -chaos.runs=$(or $(RUNS),2000) -chaos.seed=$(or $(SEED),0)

test-guards: ## Take out each safety guard in turn, and fail if its test stays green
	@scripts/need postgresql
	go test -count=1 -tags guards -timeout 60m -v ./test/guards

test-model: build ## Drive the API at random for ACTS=20000 acts, and check the history; SEED=N repeats its choices
	@scripts/need postgresql
	$(GO_TEST) -timeout 0 -v -run TestTheRulesHold ./test/model -model.acts=$(or $(ACTS),20000) -model.seed=$(or $(SEED),0)

FUZZ := internal/control/filter:FuzzParse internal/edge:FuzzParseSimple internal/edge/dhcp:FuzzPackets internal/image/layout:FuzzTable internal/image/layout:FuzzInspect internal/image/unpack:FuzzQcow2 internal/installer/bootloader:FuzzScript internal/cli/sheet:FuzzImport
fuzz: ## Fuzz the parsers of filters, requests, DHCP, partition tables, FAT, qcow2, GRUB scripts and sheets for TIME=5m each
	for target in $(FUZZ); do go test -run '^$$' -fuzz "^$${target#*:}\$$" -fuzztime $(or $(TIME),5m) -fuzzminimizetime 2s ./$${target%:*} || exit 1; done

bench: ## Run every benchmark, one after another; about 40 minutes
	@$(MAKE) --no-print-directory -j1 bench-control bench-boot bench-image bench-share

bench-control: build ## Measure the control plane beside pgbench; RUN=PATTERN picks some
	@scripts/need postgresql
	go test -count=1 -timeout 90m -run '^$$' -bench '$(or $(RUN),.)' -benchtime 1x ./bench/control

bench-boot: build ## Measure the boot edge beside nginx
	@scripts/need postgresql nginx-light wrk
	go test -count=1 -timeout 30m -run '^$$' -bench . -benchtime 1x ./bench/boot

bench-image: build lab-image ## Measure the writing of an image beside zstd, pigz, xz and qemu-img
	@scripts/need pigz qemu-utils xz-utils zstd
	go test -count=1 -timeout 30m -run '^$$' -bench . -benchtime 1x ./bench/image

bench-share: build ## Measure 32 installers that share an image over limited links, beside some that do not
	@scripts/need iproute2 util-linux
	$(GO_TEST) -timeout 30m -run '^$$' -bench . -benchtime 1x ./bench/share

# Biome formats and lints the web view's JavaScript. Nothing else needs node.
BIOME = cd tools/js && node_modules/.bin/biome
WEB_SCRIPTS = $(addprefix ../../,$(wildcard internal/control/web/static/*.js))

tools/js/node_modules: tools/js/package-lock.json
	@command -v npm >/dev/null || scripts/need npm
	cd tools/js && npm ci --ignore-scripts --no-audit --no-fund
	@touch $@

lint-js: tools/js/node_modules
	@$(BIOME) check --error-on-warnings $(WEB_SCRIPTS)

format: tools/js/node_modules ## Format the Go and the JavaScript
	go fmt ./...
	@$(BIOME) check --write --linter-enabled=false $(WEB_SCRIPTS)

lint: .protodeps lint-js ## Type-check and lint all code, and check that gen/ is up to date
	go build ./...
	go vet -tags lab,guards ./...
	go mod tidy -diff
	scripts/tool golangci-lint run
	scripts/tool buf lint proto
	scripts/tool buf format --diff --exit-code proto
	for release in test/upgrade/testdata/*; do scripts/tool buf breaking proto --against $$release/api.json --exclude-imports || exit 1; done
	scripts/tool sqlc diff
	@fresh=$$(mktemp -d) && trap 'rm -r $$fresh' EXIT && scripts/tool buf generate -o $$fresh && \
		scripts/tool buf build proto -o - | go run ./tools/reference $$fresh/reference && diff -r docs/reference $$fresh/reference && \
		diff -r -x db -x openapi.go gen $$fresh/gen || { echo "generated files are out of date; run make generate"; exit 1; }

generate: .protodeps ## Regenerate gen/ and docs/reference/
	scripts/tool buf format -w proto
	scripts/tool buf generate
	scripts/tool sqlc generate
	scripts/tool buf build proto -o - | go run ./tools/reference docs/reference

release-data: build .protodeps ## Keep this version's API and data for the upgrade test, as NAME=format-2
	test -n "$(NAME)" && test ! -e test/upgrade/testdata/$(NAME)
	go test -count=1 ./test/upgrade -run TestRecord -record $(NAME)
	scripts/tool buf build proto --exclude-source-info -o test/upgrade/testdata/$(NAME)/api.json

.protodeps: tools/protodeps/main.go go.mod
	go run ./tools/protodeps $@
	@touch $@
