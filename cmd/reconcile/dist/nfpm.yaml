name: reconcile
arch: ${ARCH}
platform: linux
version: ${VERSION}
section: admin
maintainer: The reconcile maintainers
license: Apache-2.0
description: |
  Make an OSTree machine match a folder of YAML manifests
  Converges the operating system, kernel arguments, packages, files and owners
  of an OSTree machine, idempotently and in one atomic switch.
suggests: [git]
scripts:
  postinstall: cmd/reconcile/dist/link-dnf-plugin.sh
  postremove: cmd/reconcile/dist/link-dnf-plugin.sh
contents:
  - {src: ".build/dist/reconcile-linux-${ARCH}", dst: /usr/bin/reconcile, expand: true}
  - {src: cmd/reconcile/dist/systemd/*, dst: /usr/lib/systemd/system/}
  - {src: cmd/reconcile/dist/dnf/reconcile.py, dst: /usr/share/reconcile/dnf/reconcile.py}
  - {src: cmd/reconcile/dist/dnf/reconcile.conf, dst: /etc/dnf/plugins/reconcile.conf, type: config|noreplace}
  - {src: .build/share/schema.json, dst: /usr/share/reconcile/schema.json}
  - {src: .build/share/man/*, dst: /usr/share/man/man1/}
  - {src: .build/share/completion.bash, dst: /usr/share/bash-completion/completions/reconcile}
  - {src: .build/share/completion.fish, dst: /usr/share/fish/vendor_completions.d/reconcile.fish}
  - {src: .build/share/completion.zsh, dst: /usr/share/zsh/vendor-completions/_reconcile, packager: deb}
  - {src: .build/share/completion.zsh, dst: /usr/share/zsh/site-functions/_reconcile, packager: rpm}
  - {src: docs/*.md, dst: /usr/share/doc/reconcile/}
  - {src: LICENSE, dst: /usr/share/doc/reconcile/copyright}
