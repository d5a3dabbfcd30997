apiVersion: v2
name: redshank
description: One deployment of Redshank, a Redis-compatible server. It needs the chart redshank-operator.
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
