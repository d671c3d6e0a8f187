apiVersion: reconcile/v1
kind: Deployment
metadata: {name: os, nodes: [web-*]}
spec:
  stateroot: fleet
  source: {directory: rootfs}
  healthChecks: [{command: [systemctl, is-active, nginx.service]}]
---
apiVersion: reconcile/v1
kind: Overlay
metadata: {name: web, nodes: [web-*]}
spec:
  stateroot: fleet
  directory: web
  reload: [nginx.service]
