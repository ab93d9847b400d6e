# `make demo`, `make test` and `make bench` each do their own set-up on a fresh Debian or Ubuntu.

SHELL := /bin/bash
export PATH := $(or $(CARGO_HOME),$(HOME)/.cargo)/bin:$(PATH)

SHELL_SCRIPTS = $(shell grep -rlIE '^\#!/(usr/)?bin/(env )?(ba)?sh' .ci setup tests)
CLIPPY = cargo clippy --locked --quiet

.PHONY: demo test lint bench setup-build setup-test
.NOTPARALLEL:

demo: setup-build
	cargo run --locked --release -- demo $(ARGS)

# The rig is built first, so that no test waits for it. Where it cannot be, its tests say that they were skipped.
test: lint
	@if [[ $$FLIPSCOPE_RIG != off ]] && tests/rig/tree >/dev/null; then tests/rig/binary >/dev/null || exit; \
	elif [[ $$CI == true ]]; then echo "The QEMU rig may not be skipped under CI=true." >&2; exit 1; \
	else export FLIPSCOPE_RIG=off; fi; \
	cargo test --locked --no-fail-fast $(ARGS) || exit; \
	$(if $(ARGS),,tests/outside/run test && tests/install || exit;) \
	[[ $$FLIPSCOPE_RIG != off ]] || echo "WARNING: the tests on KMS and on current Mesa were SKIPPED." >&2

lint: setup-test
	cargo fmt --check
	$(CLIPPY) --all-targets -- -D warnings
	$(CLIPPY) --no-default-features -- -D warnings
	$(CLIPPY) --no-default-features --features layer -- -D warnings
	cppcheck --quiet --error-exitcode=1 --enable=warning,style,portability --std=c11 include/*.h examples/*.c tests/layer/*.c
	shellcheck --external-sources $(SHELL_SCRIPTS)
	tests/outside/run lint

# Every program of benches/, or with ARGS='counted flipscope' a part of the one that compares compositors.
bench: setup-test
	cargo bench --locked --quiet --no-fail-fast $(if $(ARGS),--bench compositors -- $(ARGS),--bench '*')

setup-build:
	@setup/install setup/build.txt

setup-test:
	@setup/install setup/build.txt setup/test.txt
