# Each target installs what it needs. `make help` lists them.
SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.NOTPARALLEL:

step = @printf '\n==> %s (%s)\n' '$(1)' "$$(date +%T)"
# Gives the tests the real Valkey and Redis.
with_peers = peers=$$(e2e/peers) && eval "$$peers" &&

.PHONY: help test test-rust test-clients test-linearizability lint compat bench bench-released soak soak-chaos soak-linearizability upgrade upgrade-servers upgrade-kubernetes docs

help: ## List the targets
	@grep -hE '^[a-z-]+:.*## ' $(MAKEFILE_LIST) | sed -E 's/:.*## /\t/' | expand -t 20

test: ## Run the linters and every test, the quick ones first
	$(call step,1/5 Rust tests)
	@$(MAKE) --no-print-directory test-rust
	$(call step,2/5 Linters)
	@$(MAKE) --no-print-directory lint
	$(call step,3/5 Clients and frameworks)
	@$(MAKE) --no-print-directory test-clients
	$(call step,4/5 Linearizability)
	@$(MAKE) --no-print-directory test-linearizability
	$(call step,5/5 Kubernetes)
	@$(MAKE) --no-print-directory lint-chart test-kubernetes
	$(call step,All passed)

test-rust: ## Run the Rust tests, with Valkey and Redis beside them
	@$(with_peers) cargo test --locked

test-clients: ## Run real clients and frameworks against the server
	@cargo test --locked --no-run --quiet
	@REDSHANK_SERVER=$$PWD/target/debug/redshank e2e/clients/run

test-linearizability: ## Check clients' histories under faults: a sample with a quorum, and one that must fail without
	@cargo test --locked --no-run --quiet
	@e2e/linearizability/run unit
	@e2e/linearizability/run -for 60s sentinel cluster
	@e2e/linearizability/run -async -round 5s sentinel cluster

lint: ## Check format, lints and types in every language
	@e2e/lint

compat: ## Run Valkey's and redis-py's own tests against the server
	@e2e/compat/run

bench: ## Measure the server beside Valkey and Redis; ONLY=word picks rows
	@e2e/bench/run $(if $(ONLY),--only '$(ONLY)')

bench-released: ## Measure the core loads beside the released server; ONLY=word picks rows
	@e2e/bench/run-released $(if $(ONLY),--only '$(ONLY)')

soak: soak-chaos soak-linearizability ## Run the chaos and linearizability tests, the kill loop, the fuzzers and the random comparisons at full length
	@$(with_peers) REDSHANK_KILLS=200 REDSHANK_RESTORE_SEEDS=500 REDSHANK_SEEDS=10000 REDSHANK_ROUNDS=1000 REDSHANK_FUZZ_ROUNDS=200000 PROPTEST_CASES=20000 \
		cargo test --locked -- --nocapture --skip their_logs_end_with_one_digest --skip plan::cluster::slots::

soak-chaos: ## Run the two chaos tests side by side, for 20 minutes or REDSHANK_CHAOS_SECONDS
	@REDSHANK_CHAOS_SECONDS=$${REDSHANK_CHAOS_SECONDS:-1200} cargo test --locked --test server -- --nocapture --test-threads 2 chaos::

soak-linearizability: ## Check both topologies' histories side by side, for 20 minutes or REDSHANK_LINEARIZABILITY_SECONDS
	@cargo test --locked --no-run --quiet
	@e2e/linearizability/run -for $${REDSHANK_LINEARIZABILITY_SECONDS:-1200}s -round 60s sentinel cluster

upgrade: upgrade-servers upgrade-kubernetes ## Show that this build takes over from the last release

upgrade-servers: ## Its files open here, and its processes work with these
	$(call step,Files and processes of the release)
	@released=$$(e2e/upgrade/released server) && REDSHANK_RELEASED=$$released \
		cargo test --locked --test server -- --include-ignored upgrade::

upgrade-kubernetes: ## Its deployments on kind are adopted and rolled
	$(call step,Deployments of the release)
	@source=$$(e2e/upgrade/released source) && RELEASED_SOURCE=$$source e2e/kind/cluster scenarios -k test_upgrade.py

docs: ## Generate the references of settings and commands, and the chart of the benchmark
	@REDSHANK_UPDATE_DOCS=1 cargo test --locked manual
	@python3 e2e/bench/chart.py

include e2e/kubernetes.mk
