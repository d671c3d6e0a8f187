# What every node gets. Web servers are known by their names, and database servers by a label:
#   reconcile plan manifests/fleet --sysroot /tmp/web --node web-1
#   reconcile plan manifests/fleet --sysroot /tmp/db --node db-1 --label role=database --label site=north
# The kernel in rootfs/ is a placeholder, so these cannot boot.
apiVersion: reconcile/v1
kind: Stateroot
metadata: {name: fleet}
---
apiVersion: reconcile/v1
kind: Variables
metadata: {name: defaults}
spec:
  values: {NTP_SERVER: 192.0.2.1}
---
apiVersion: reconcile/v1
kind: Variables
metadata: {name: north, nodeLabels: {site: north}}
spec:
  values: {NTP_SERVER: 198.51.100.1}
---
apiVersion: reconcile/v1
kind: Overlay
metadata: {name: common}
spec:
  stateroot: fleet
  directory: common
  restart: [chrony.service]
