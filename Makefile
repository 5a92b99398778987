# Everything is built as the user. Only package installs and the programs that
# need mounts, namespaces or probes run as root.

export CGO_ENABLED := 0

AS_ROOT := $(CURDIR)/tools/deps/as-root
INSTALL := tools/deps/install

# One package at a time: labs that compete for the cores disturb each other.
GO_TEST := go test -p 1 -count 1 -exec "'$(AS_ROOT)'"

# What the tests would otherwise build themselves, as root.
export PAGEMESH_BIN := $(CURDIR)/bin/test/pagemesh
export PAGEMESH_BIN_CORRUPT := $(CURDIR)/bin/test/pagemesh-corrupt
export PAGEMESH_BIN_NOVERSION := $(CURDIR)/bin/test/pagemesh-noversion
export PAGEMESH_BIN_LAB := $(CURDIR)/bin/test/lab
export PAGEMESH_BIN_RELEASE := $(CURDIR)/bin/test/pagemesh-release
export PAGEMESH_INSTALLS := $(CURDIR)/bin/test/installs
export PAGEMESH_GUEST_SUITE := $(CURDIR)/bin/test/guest-suite

# The last release, whose nodes, supervisor, disk cache and exported names the tests run against.
RELEASE := 3b144b8

LINT_VERSION := v2.15.0
LINT := bin/golangci-lint-$(LINT_VERSION)/golangci-lint

# The tests that are run again with the race detector in the agent.
RACE_TESTS := TestLateReaderIsServedByHolders|TestChangedFileIsFreshEverywhere|TestRestartFailsNoCall|TestFaults|TestTune|TestMountAndUnmount

# Flags for the demo, as in: make demo DEMO='--size 100MB'
DEMO :=
# Flags for the benchmarks, as in: make bench BENCH='--rows crowd --runs 5'
BENCH :=
# Which of the Go benchmarks to run, as in: make costs COSTS=Miss/4KiB
COSTS := .
# Flags for go test, as in: make test TEST='-v -run Evicted'
TEST :=
# The soak's fault test lasts for DURATION, or for FAULTS faults if that is given.
DURATION := 1h
FAULTS :=
SEED := 1
# The exerciser's part of it: so many calls in the native lab, and in the guest for each kernel and NFS version.
OPS := 5000000
GUEST_OPS := 1000000
KERNEL := 6.12
NFS := 3
# How long each fuzz target runs, and a pattern that picks some by file or name.
FUZZTIME := 30s
FUZZ := .

NFPM_VERSION := v2.48.0
NFPM := bin/nfpm-$(NFPM_VERSION)/nfpm

# Where make install puts things, below DESTDIR.
PREFIX := /usr/local
SHARE := $(DESTDIR)$(PREFIX)/share
# The packages' version, and their architectures.
VERSION := 0.1.0
ARCHS := amd64 arm64

.PHONY: build all install package demo bench costs test test-binaries test-installs test-release race race-binaries soak soak-faults soak-native soak-guest fuzz lint generate

build:
	go build -o bin/pagemesh ./tools/pagemesh

# What install needs. After make all, sudo make install builds nothing, and needs no Go.
SOURCES := go.mod $(shell find agent bpf coordinator internal membership tools transport *.go -name '*.go' -o -name '*.o')
BINARY := bin/pagemesh

all: bin/pagemesh bin/share

bin/pagemesh: $(SOURCES)
	go build -o $@ ./tools/pagemesh
	@touch $@

bin/share: $(SOURCES)
	rm -rf $@
	go run ./tools/manual share $@
	gzip -9n $@/man/man1/*.1

install: $(BINARY) bin/share
	install -D -m 755 $(BINARY) '$(DESTDIR)$(PREFIX)/bin/pagemesh'
	sed 's|/usr/bin/|$(PREFIX)/bin/|' packaging/pagemesh.service | install -D -m 644 /dev/stdin '$(DESTDIR)$(PREFIX)/lib/systemd/system/pagemesh.service'
	set -e; for file in $$(cd bin/share && find . -type f); do install -D -m 644 bin/share/$$file '$(SHARE)'/$$file; done
	install -D -m 644 -t '$(SHARE)/doc/pagemesh' README.md LICENSE
	install -D -m 644 -t '$(SHARE)/doc/pagemesh/docs' docs/*.md
	$(if $(wildcard docs/plots),install -D -m 644 -t '$(SHARE)/doc/pagemesh/docs/plots' docs/plots/*.svg)
	install -D -m 644 -t '$(SHARE)/pagemesh' packaging/monitoring/*
	install -m 755 packaging/slurm-prolog.sh packaging/updatedb.sh '$(SHARE)/pagemesh'
	[ -e '$(DESTDIR)/etc/pagemesh/pagemesh.toml' ] || install -D -m 644 -t '$(DESTDIR)/etc/pagemesh' packaging/pagemesh.toml

package: bin/share $(NFPM)
	set -e; for arch in $(ARCHS); do \
		rm -rf dist/root; \
		GOARCH=$$arch go build -o bin/$$arch/pagemesh -ldflags '-s -w -X github.com/pagemesh/pagemesh/internal/release.version=$(VERSION)' ./tools/pagemesh; \
		$(MAKE) -s install BINARY=bin/$$arch/pagemesh DESTDIR=dist/root PREFIX=/usr; \
		for format in deb rpm; do GOARCH=$$arch VERSION=$(VERSION) $(NFPM) package -f packaging/nfpm.yaml -p $$format -t dist; done; \
	done; rm -r dist/root

$(NFPM):
	GOBIN='$(CURDIR)/$(@D)' go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)

demo: build
	@$(INSTALL) demo
	go build -o bin/lab ./tools/lab
	@'$(AS_ROOT)' bin/lab demo --pagemesh bin/pagemesh $(DEMO)

# report.md and the plots cover all results in bin/bench, also those of earlier runs. With BENCH, the simulation is left out.
bench: build
	@$(INSTALL) bench
	go build -o bin/lab ./tools/lab
	@mkdir -p bin/bench
	@'$(AS_ROOT)' bin/lab bench --pagemesh bin/pagemesh --out bin/bench $(BENCH)
	bin/lab report --from bin/bench --plots docs/plots >bin/bench/report.md
	$(if $(BENCH),,$(if $(wildcard tools/simulate),go run ./tools/simulate >bin/bench/simulation.md && cat bin/bench/simulation.md))

costs: test-binaries
	@$(INSTALL) lab
	$(GO_TEST) ./tests -run '^$$' -bench '$(COSTS)' $(TEST)

test-binaries:
	go build -o '$(PAGEMESH_BIN)' ./tools/pagemesh
	go build -o '$(PAGEMESH_BIN_CORRUPT)' -tags fault_corrupt ./tools/pagemesh
	go build -o '$(PAGEMESH_BIN_NOVERSION)' -tags fault_noversion ./tools/pagemesh
	go build -o '$(PAGEMESH_BIN_LAB)' ./tools/lab

# One tree from the .deb, and one from a clone of the last commit that is built elsewhere and then removed.
test-installs:
	rm -rf '$(PAGEMESH_INSTALLS)' && mkdir -p '$(PAGEMESH_INSTALLS)'
	$(MAKE) package ARCHS=$$(go env GOARCH)
	dpkg-deb -x dist/pagemesh_$(VERSION)_$$(go env GOARCH).deb '$(PAGEMESH_INSTALLS)/deb'
	clone=$$(mktemp -d) && trap 'rm -rf "$$clone"' EXIT && git clone -q . "$$clone" && \
		$(MAKE) -s -C "$$clone" install PREFIX=/opt/pagemesh DESTDIR='$(PAGEMESH_INSTALLS)/clone'

test-release:
	tree=$$(mktemp -d) && trap 'rm -rf "$$tree"' EXIT && git archive -o "$$tree/tar" $(RELEASE) && tar -xf "$$tree/tar" -C "$$tree" && \
		go build -C "$$tree" -buildvcs=false -o '$(PAGEMESH_BIN_RELEASE)' ./tools/pagemesh

# tests/api runs go itself, so it runs as you.
test: test-binaries
	@$(INSTALL) test
	$(MAKE) test-installs test-release
	go test -c -o '$(PAGEMESH_GUEST_SUITE)' -tags guest ./tests/guest/suite
	go test -count 1 ./tests/api $(TEST)
	$(GO_TEST) -timeout 60m $$(go list ./... | grep -v /tests/api) $(TEST)

race-binaries:
	@$(INSTALL) race
	CGO_ENABLED=1 go build -o '$(PAGEMESH_BIN)-race' -race ./tools/pagemesh

# Else every process sleeps for a second as it exits.
race: export GORACE := atexit_sleep_ms=0
race: test-binaries race-binaries
	CGO_ENABLED=1 $(GO_TEST) -p 2 -race $$(go list ./... | grep -v '/pagemesh/tests')
	PAGEMESH_BIN='$(PAGEMESH_BIN)-race' $(GO_TEST) ./tests -run '^($(RACE_TESTS))$$' -args -faults 16

soak: soak-faults soak-native soak-guest

soak-faults: test-binaries
	@$(INSTALL) lab
	$(GO_TEST) -timeout 0 -v ./tests -run '^TestFaults$$' \
		-args -seed $(SEED) $(if $(FAULTS),-faults $(FAULTS),-duration $(DURATION))

soak-native: test-binaries
	@$(INSTALL) lab
	$(GO_TEST) -timeout 0 -v ./tests -run '^TestExerciser$$' -args -seed $(SEED) -operations $(OPS)

soak-guest: test-binaries
	@$(INSTALL) test
	go test -c -o '$(PAGEMESH_GUEST_SUITE)' -tags guest ./tests/guest/suite
	PAGEMESH_GUEST_RUN='^TestExerciser$$' PAGEMESH_GUEST_KERNEL='$(KERNEL)' PAGEMESH_GUEST_NFS='$(NFS)' \
		PAGEMESH_GUEST_SEED=$(SEED) PAGEMESH_GUEST_OPS=$(GUEST_OPS) go test -count 1 -timeout 0 -v ./tests/guest

# go test fuzzes one target at a time. It keeps an input that fails in the package's testdata.
fuzz:
	@set -e; grep -rEo --include '*_test.go' '^func Fuzz\w+' * | grep -E '$(FUZZ)' | while IFS=': ' read -r file _ target; do \
		echo "$$(dirname $$file) $$target"; \
		go test -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) ./$$(dirname $$file); \
	done

lint: $(LINT)
	go vet -tags guest ./...
	$(LINT) run

$(LINT):
	GOBIN='$(CURDIR)/$(@D)' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

generate:
	@$(INSTALL) probes
	go generate ./bpf ./tools/manual
