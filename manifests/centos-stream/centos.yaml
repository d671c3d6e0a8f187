# CentOS Stream 9 from its own repositories. This has NOT been tried against the real mirror.
# First save the distribution's signing key here as RPM-GPG-KEY-centosofficial, and check its fingerprint.
apiVersion: reconcile/v1
kind: Stateroot
metadata: {name: centos}
---
apiVersion: reconcile/v1
kind: Suite
metadata: {name: centos-9}
spec: {file: centos-9.suite}
---
apiVersion: reconcile/v1
kind: Deployment
metadata: {name: os}
spec:
  stateroot: centos
  source: {suite: centos-9}
  kernelArgs: [console=ttyS0]
