#!/bin/sh
# Runs after the package is installed, and after it is removed. Where dnf looks for plugins depends on
# the version of Python, so the plugin is linked in from here rather than packaged in place.
plugin=/usr/share/reconcile/dnf/reconcile.py
root=${DPKG_ROOT:-}
for dnf in "$root"/usr/lib/python3*/site-packages/dnf "$root"/usr/lib/python3/dist-packages/dnf; do
	if [ ! -e "$root$plugin" ]; then
		rm -f "$dnf-plugins/reconcile.py"
	elif [ -d "$dnf" ]; then
		mkdir -p "$dnf-plugins" && ln -sf "$plugin" "$dnf-plugins/reconcile.py"
	fi
done
exit 0
