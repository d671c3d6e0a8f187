# A real Debian 12 that boots. As root:
#   manifests/debian/build-rootfs.sh
#   reconcile image manifests/debian --output debian.raw
#   qemu-system-x86_64 -m 1024 -nographic -drive file=debian.raw,format=raw,if=virtio
apiVersion: reconcile/v1
kind: Stateroot
metadata: {name: debian}
---
apiVersion: reconcile/v1
kind: Deployment
metadata: {name: os}
spec:
  stateroot: debian
  source: {directory: rootfs}
  kernelArgs: [root=LABEL=root, rw, console=ttyS0, quiet]
