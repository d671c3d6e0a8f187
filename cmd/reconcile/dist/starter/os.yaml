# yaml-language-server: $schema=reconcile.schema.json
apiVersion: reconcile/v1
kind: Stateroot
metadata: {name: main}
spec:
  keep: 1
---
apiVersion: reconcile/v1
kind: Deployment
metadata: {name: os}
spec:
  stateroot: main
  # rootfs/ has a placeholder for a kernel, and cannot boot. Name a real system here:
  #   {image: registry.example/os:stable}, {tarball: os.tar.zst}, or a Remote and a ref.
  source: {directory: rootfs}
  kernelArgs: [quiet]
