# A whole machine in miniature. The kernel in rootfs/ is a placeholder, so this cannot boot:
# see ../debian for a system that does.
apiVersion: reconcile/v1
kind: Stateroot
metadata: {name: edge}
---
apiVersion: reconcile/v1
kind: Deployment
metadata: {name: os}
spec:
  stateroot: edge
  source: {directory: rootfs}
  kernelArgs: [console=ttyS0, quiet]
---
apiVersion: reconcile/v1
kind: Overlay
metadata: {name: config}
spec:
  stateroot: edge
  files:
    - {path: /etc/motd, content: "Welcome to <[NODE_NAME]>.\n"}
