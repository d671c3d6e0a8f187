PREFIX ?= /usr/local
DESTDIR ?=
VERSION ?= $(shell git describe --tags --match 'v*' 2>/dev/null | sed 's/^v//' | grep . || echo 0.1.0)
SYSROOT ?= .build/quickstart
# The property tests draw the same cases on every run, unless they are given another seed.
export RAPID_SEED ?= 1
# With the same settings everywhere, each package is compiled once for the binary, the tests and the linters.
export CGO_ENABLED := 0
export GOFLAGS := $(shell go env GOFLAGS) -trimpath

BINARY := .build/reconcile
BUILD := go build -ldflags '-s -w -X main.version=$(VERSION)'
GOLANGCI_LINT := go run github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
NFPM := go run github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.48.0
SHIPPED := cmd/reconcile/dist
# Where dnf looks for plugins on this machine. The packages link it in when they are installed.
DNF_PLUGINS ?= $(shell /usr/bin/python3 -c 'import dnf.const; print(dnf.const.PLUGINPATH)' 2>/dev/null)

.PHONY: build quickstart test test-boot test-crash test-soak test-trixie bench fuzz lint generate share install dist clean

build:
	$(BUILD) -o $(BINARY) ./cmd/reconcile

quickstart: build
	$(BINARY) apply manifests/quickstart --sysroot $(SYSROOT)
	$(BINARY) status --sysroot $(SYSROOT)

test:
	e2e/install-tools.sh
	@mkdir -p .build
	RECONCILE_SKIPPED=$(CURDIR)/.build/skipped go test -count 1 -timeout 20m ./...
	@cat .build/skipped

# Boots real Debian systems under QEMU. The first run builds their tree, which takes some minutes.
test-boot:
	e2e/install-tools.sh all
	go test -tags boot -count 1 -timeout 90m -v -run 'TestBoot$(ONLY)' ./e2e

# Kills and fails an upgrade at every step that changes the disk; `make test` takes a sample.
test-crash:
	e2e/install-tools.sh
	RECONCILE_EVERY_POINT=1 go test -count 1 -timeout 120m -v -run 'TestCrash$(ONLY)' ./e2e

# Takes the binary through random lives of a booted machine, half on each of two cores.
SEQUENCES ?= 500
test-soak:
	e2e/install-tools.sh
	go test -c -o .build/e2e.test ./e2e
	cd e2e && printf '%s\n' $(RAPID_SEED) $$(($(RAPID_SEED) + 1000000)) | RECONCILE_MODEL_SEQUENCES=$$(($(SEQUENCES) / 2)) \
		xargs -P 2 -I SEED ../.build/e2e.test -test.run 'TestModel$$' -test.v -test.timeout 60m -rapid.seed SEED

# The tests that have ostree as their judge, with Debian 13's ostree in place of this machine's.
test-trixie:
	e2e/install-tools.sh all
	RECONCILE_OSTREE_SUITE=trixie go test -count 1 -timeout 30m ./e2e

bench:
	e2e/install-tools.sh all
	go test -tags bench -count 1 -timeout 60m -v -run 'TestBench$(ONLY)' ./e2e

FUZZTIME ?= 2m
fuzz:
	@grep -rEo '^func Fuzz\w+' --include '*_test.go' . | sed 's|/[^/]*:func | |' | while read -r dir name; do \
		echo "$$dir $$name"; go test -run '^$$' -fuzz "^$$name$$" -fuzztime $(FUZZTIME) $$dir || exit; done

lint:
	test -z "$$(gofmt -l . | tee /dev/stderr)"
	go vet -tags boot,bench ./...
	$(GOLANGCI_LINT) run

generate:
	go generate ./...
	go test ./cmd/reconcile -run TestCommandReference -update

# The man pages, completions and schema that are installed beside the binary.
share: build
	rm -rf .build/share
	mkdir -p .build/share
	$(BINARY) man .build/share/man
	gzip -9n .build/share/man/*.1
	for shell in bash zsh fish; do $(BINARY) completion $$shell >.build/share/completion.$$shell || exit; done
	$(BINARY) schema >.build/share/schema.json

install: share
	install -Dm755 $(BINARY) $(DESTDIR)$(PREFIX)/bin/reconcile
	install -Dm644 -t $(DESTDIR)$(PREFIX)/share/man/man1 .build/share/man/*
	install -Dm644 .build/share/completion.bash $(DESTDIR)$(PREFIX)/share/bash-completion/completions/reconcile
	install -Dm644 .build/share/completion.zsh $(DESTDIR)$(PREFIX)/share/zsh/site-functions/_reconcile
	install -Dm644 .build/share/completion.fish $(DESTDIR)$(PREFIX)/share/fish/vendor_completions.d/reconcile.fish
	install -Dm644 -t $(DESTDIR)$(PREFIX)/share/reconcile .build/share/schema.json
	install -Dm644 -t $(DESTDIR)$(PREFIX)/share/reconcile/dnf $(SHIPPED)/dnf/*.*
	install -Dm644 -t $(DESTDIR)$(PREFIX)/lib/systemd/system $(SHIPPED)/systemd/*
	sed -i 's|/usr/bin/reconcile|$(PREFIX)/bin/reconcile|' $(DESTDIR)$(PREFIX)/lib/systemd/system/reconcile*.service
	$(if $(and $(DNF_PLUGINS),$(filter /usr /usr/local,$(PREFIX))),install -Dm644 -t $(DESTDIR)$(DNF_PLUGINS) $(SHIPPED)/dnf/reconcile.py)

ARCHITECTURES ?= amd64 arm64
dist: share
	rm -rf .build/dist
	mkdir -p .build/dist
	for arch in $(ARCHITECTURES); do \
		GOARCH=$$arch $(BUILD) -o .build/dist/reconcile-linux-$$arch ./cmd/reconcile || exit; \
		for format in deb rpm; do \
			ARCH=$$arch VERSION=$(VERSION) $(NFPM) package --config $(SHIPPED)/nfpm.yaml --packager $$format --target .build/dist || exit; \
		done; \
	done
	cd .build/dist && sha256sum reconcile* >SHA256SUMS

clean:
	rm -rf .build
