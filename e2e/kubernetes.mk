# The targets that concern Kubernetes. The root Makefile includes this file.

.PHONY: up down images test-kubernetes crds lint-chart

up: ## Start a local kind cluster with the operator and a sample
	@e2e/kind/cluster up

down: ## Delete that cluster
	@e2e/kind/cluster down

images: ## Build the images into target/images/
	@e2e/kind/cluster setup
	@e2e/kind/cluster images

test-kubernetes: ## Run the scenarios on kind; K=word picks some
	@e2e/kind/cluster scenarios $(if $(K),-k '$(K)')

crds: ## Generate crds/ and the chart's copy from the operator's types
	@mkdir -p target
	cargo run --quiet -p redshank-operator -- crds >target/crd.yaml
	cp target/crd.yaml crds/redshanks.redshank.io.yaml
	cp target/crd.yaml charts/redshank-operator/files/redshanks.redshank.io.yaml

lint-chart: ## Lint the Helm charts, and test the alerts
	@e2e/kind/cluster setup
	eval "$$(e2e/kind/cluster env)" && helm lint --strict --kube-version 1.37.0 charts/redshank-operator charts/redshank
	eval "$$(e2e/kind/cluster env)" && helm lint --strict --kube-version 1.37.0 charts/redshank \
		--set 'backupSchedule.schedule=0 3 * * *,backupSchedule.destination.volume.claimName=backups'
	@e2e/monitoring/run
