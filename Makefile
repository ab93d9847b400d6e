# Each target does its own set-up on a fresh Debian or Ubuntu.

SHELL := /bin/bash
TOOLS = $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/flipscope-tools
export PATH := $(or $(CARGO_HOME),$(HOME)/.cargo)/bin:$(PATH):$(TOOLS)/bin

# The latest release, whose public API must keep working.
RELEASE = 26d7012

SHELL_SCRIPTS = $(shell grep -rlIE '^\#!/(usr/)?bin/(env )?(ba)?sh' .ci setup tests)
TARGET = $(or $(CARGO_TARGET_DIR),target)
CLIPPY = cargo clippy --locked --quiet

.PHONY: demo install deb check test lint bench setup-build setup-test
.NOTPARALLEL:

demo: setup-build
	cargo build --locked --release
	$(TARGET)/release/flipscope demo --hitches --force -o $(TARGET)/demo.jsonl $(ARGS)
	@$(TARGET)/release/flipscope report $(TARGET)/demo.jsonl -o $(TARGET)/demo.html
	@echo "  Page        $$(realpath $(TARGET)/demo.html)"

# vulkan-tools has vkcube, which the README's example records.
install:
	@setup/install setup/build.txt <(echo vulkan-tools)
	cargo install --locked --path .

deb: setup-build
	@setup/32-bit-target
	cargo build --locked --release
	@setup/deb $(TARGET)/release/flipscope $(TARGET)/deb

check: lint
	@tests/run no-vm $(ARGS)

test: lint
	@tests/run default $(ARGS)

lint: setup-test
	cargo fmt --check
	$(CLIPPY) --all-targets -- -D warnings
	$(CLIPPY) --no-default-features -- -D warnings
	$(CLIPPY) --no-default-features --features layer -- -D warnings
	cargo deny --locked check --hide-inclusion-graph licenses bans sources
	cargo semver-checks --quiet --baseline-rev $(RELEASE) --release-type patch --only-explicit-features --features record
	cppcheck --quiet --error-exitcode=1 --enable=warning,style,portability --std=c11 include/*.h examples/*.c tests/*/*.c
	shellcheck --external-sources $(SHELL_SCRIPTS)
	tests/outside/run lint

# Every program of benches/, or with ARGS='counted flipscope' a part of the one that compares compositors.
bench: setup-test
	cargo bench --locked --quiet --no-fail-fast $(if $(ARGS),--bench compositors -- $(ARGS),--bench '*')

setup-build:
	@setup/install setup/build.txt

setup-test:
	@setup/install setup/build.txt setup/test.txt
	@setup/32-bit-target
	@setup/cargo-tools $(TOOLS) cargo-nextest cargo-deny cargo-semver-checks
