# The targets that concern Kubernetes. The root Makefile includes this file.

.PHONY: up down images test-kubernetes soak-kubernetes bench-operator bench-planner crds lint-chart

up: ## Start a local kind cluster with the operator and a sample
	@e2e/kind/cluster up

down: ## Delete that cluster
	@e2e/kind/cluster down

images: ## Build the images into target/images/
	@e2e/kind/cluster setup
	@e2e/kind/cluster images

test-kubernetes: ## Run the scenarios on kind; K=word picks some
	@e2e/kind/cluster scenarios $(if $(K),-k '$(K)')

soak-kubernetes: ## Run those and the rarer ones; K=word picks some
	@RARE_SCENARIOS=1 e2e/kind/cluster scenarios $(if $(K),-k '$(K)')

bench-operator: ## Measure the operator on kind, with 10 and with 100 resources
	@e2e/kind/cluster up
	@e2e/kind/cluster measure

bench-planner: ## Measure the operator's planner with 500 nodes
	@cargo test --locked --profile operator --package redshank-operator --lib -- --ignored --nocapture planning_for

crds: ## Generate crds/, the chart's copy and the reference from the operator's types
	@REDSHANK_UPDATE_DOCS=1 cargo test --locked --test generated

lint-chart: ## Lint the Helm charts, and test the alerts
	@e2e/kind/cluster setup
	eval "$$(e2e/kind/cluster env)" && helm lint --strict --kube-version 1.37.0 charts/redshank-operator charts/redshank
	eval "$$(e2e/kind/cluster env)" && helm lint --strict --kube-version 1.37.0 charts/redshank \
		--set 'backupSchedule.schedule=0 3 * * *,backupSchedule.destination.volume.claimName=backups'
	@e2e/monitoring/run
