# Each target installs what it needs. `make help` lists them.
SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.NOTPARALLEL:

step = @printf '\n==> %s (%s)\n' '$(1)' "$$(date +%T)"
# Gives the tests the real Valkey and Redis.
with_peers = peers=$$(e2e/peers) && eval "$$peers" &&

.PHONY: help test test-rust test-clients lint compat bench bench-released soak docs

help: ## List the targets
	@grep -hE '^[a-z-]+:.*## ' $(MAKEFILE_LIST) | sed -E 's/:.*## /\t/' | expand -t 18

test: ## Run the linters and every test, the quick ones first
	$(call step,1/4 Rust tests)
	@$(MAKE) --no-print-directory test-rust
	$(call step,2/4 Linters)
	@$(MAKE) --no-print-directory lint
	$(call step,3/4 Clients and frameworks)
	@$(MAKE) --no-print-directory test-clients
	$(call step,4/4 Kubernetes)
	@$(MAKE) --no-print-directory lint-chart test-kubernetes
	$(call step,All passed)

test-rust: ## Run the Rust tests, with Valkey and Redis beside them
	@$(with_peers) cargo test --locked

test-clients: ## Run real clients and frameworks against the server
	@cargo test --locked --no-run --quiet
	@REDSHANK_SERVER=$$PWD/target/debug/redshank e2e/clients/run

lint: ## Check format, lints and types in every language
	@e2e/lint

compat: ## Run Valkey's own test suite against the server
	@e2e/compat/run

bench: ## Measure the server beside Valkey; ONLY=word picks rows
	@e2e/bench/run $(if $(ONLY),--only '$(ONLY)')

bench-released: ## Measure the core loads beside the released server; ONLY=word picks rows
	@e2e/bench/run-released $(if $(ONLY),--only '$(ONLY)')

soak: ## Run the kill loop, the fuzzers and the random comparisons at full length
	@$(with_peers) REDSHANK_KILLS=200 REDSHANK_SEEDS=10000 REDSHANK_ROUNDS=1000 REDSHANK_FUZZ_ROUNDS=200000 PROPTEST_CASES=20000 \
		cargo test --locked -- --nocapture

docs: ## Generate the references of settings and commands, and the chart of the benchmark
	@REDSHANK_UPDATE_DOCS=1 cargo test --locked manual
	@python3 e2e/bench/chart.py

include e2e/kubernetes.mk
