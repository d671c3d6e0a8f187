# yaml-language-server: $schema=reconcile.schema.json
apiVersion: reconcile/v1
kind: Variables
metadata: {name: site}
spec:
  values: {SITE: example}
---
apiVersion: reconcile/v1
kind: Overlay
metadata: {name: config}
spec:
  stateroot: main
  # files/ stands for the machine's root. Its text files are templates.
  directory: files
