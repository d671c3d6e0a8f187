apiVersion: reconcile/v1
kind: Deployment
metadata: {name: os, nodeLabels: {role: database}}
spec:
  stateroot: fleet
  source: {directory: rootfs}
  kernelArgs: [hugepages=512]
---
apiVersion: reconcile/v1
kind: Overlay
metadata: {name: database, nodeLabels: {role: database}}
spec:
  stateroot: fleet
  files:
    - {path: /var/lib/postgresql, directory: true, mode: "0700"}
---
apiVersion: reconcile/v1
kind: Ownership
metadata: {name: database, nodeLabels: {role: database}}
spec:
  stateroot: fleet
  entries: [{path: /var/lib/postgresql, owner: "postgres:postgres"}]
