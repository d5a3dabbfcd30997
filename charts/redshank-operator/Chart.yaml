apiVersion: v2
name: redshank-operator
description: The operator for Redshank, a Redis-compatible server
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
