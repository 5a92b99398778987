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
export PAGEMESH_GUEST_SUITE := $(CURDIR)/bin/test/guest-suite

LINT_VERSION := v2.15.0
LINT := bin/golangci-lint-$(LINT_VERSION)/golangci-lint

# The tests that are run again with the race detector in the agent.
RACE_TESTS := TestLateReaderIsServedByHolders|TestChangedFileIsFreshEverywhere|TestRestartFailsNoCall|TestFaults

# Flags for the demo, as in: make demo DEMO='--size 100MB'
DEMO :=
# Flags for go test, as in: make test TEST='-v -run Evicted'
TEST :=
# The soak lasts for DURATION, or for FAULTS faults if that is given.
DURATION := 1h
FAULTS :=
SEED := 1

.PHONY: build demo test test-binaries race soak lint generate

build:
	go build -o bin/pagemesh ./tools/pagemesh

demo: build
	@$(INSTALL) demo
	go build -o bin/lab ./tools/lab
	@'$(AS_ROOT)' bin/lab demo --pagemesh bin/pagemesh $(DEMO)

test-binaries:
	go build -o '$(PAGEMESH_BIN)' ./tools/pagemesh
	go build -o '$(PAGEMESH_BIN_CORRUPT)' -tags fault_corrupt ./tools/pagemesh
	go build -o '$(PAGEMESH_BIN_NOVERSION)' -tags fault_noversion ./tools/pagemesh
	go build -o '$(PAGEMESH_BIN_LAB)' ./tools/lab

test: test-binaries
	@$(INSTALL) test
	go test -c -o '$(PAGEMESH_GUEST_SUITE)' -tags guest ./tests/guest/suite
	$(GO_TEST) -timeout 25m ./... $(TEST)

race: test-binaries
	@$(INSTALL) race
	CGO_ENABLED=1 $(GO_TEST) -race $$(go list ./... | grep -v '/pagemesh/tests')
	CGO_ENABLED=1 go build -o '$(PAGEMESH_BIN)-race' -race ./tools/pagemesh
	PAGEMESH_BIN='$(PAGEMESH_BIN)-race' $(GO_TEST) ./tests -run '^($(RACE_TESTS))$$'

soak: test-binaries
	@$(INSTALL) lab
	$(GO_TEST) -timeout 0 -v ./tests -run '^TestFaults$$' \
		-args -seed $(SEED) $(if $(FAULTS),-faults $(FAULTS),-duration $(DURATION))

lint: $(LINT)
	go vet -tags guest ./...
	$(LINT) run

$(LINT):
	GOBIN='$(CURDIR)/$(@D)' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

generate:
	@$(INSTALL) probes
	go generate ./bpf
