#!/bin/sh
# Runs a command as on a machine that has booted the deployment in $BOOTED: that is its root, and
# /sysroot and /boot are read-only. The host's /usr stands in for the tree's, so that its programs
# work, and systemctl calls every unit active and notes its orders in systemctl.log. The working
# folder stays the same.
# Commands share one /run, the folder run-DEPLOYMENT, until $BOOTED changes or that folder is removed:
# either is a new boot.
set -eu
if [ -z "${INSIDE:-}" ]; then
	INSIDE=1 exec unshare --mount --pid --fork --kill-child --propagation private "$0" "$@"
fi
run=$PWD/run-$(basename "$BOOTED")
if [ ! -e "$run/ostree-booted" ]; then
	for earlier in run-*/ostree-booted; do
		if [ -e "$earlier" ]; then rm -rf "${earlier%/*}"; fi
	done
	mkdir -p "$run/bin" "$run/work" "$run/ostree"
	printf '#!/bin/sh\ncase $1 in is-*) test "$1" = is-active; exit ;; esac\necho "$*" >>/run/work/systemctl.log\n' >"$run/bin/systemctl"
	chmod +x "$run/bin/systemctl"
	touch "$run/bin/reconcile" "$run/ostree-booted"
fi

mount --bind "$BOOTED" "$BOOTED"
mount --make-private "$BOOTED"
mount --bind -o ro sr "$BOOTED/sysroot"
mount --bind -o ro sr/boot "$BOOTED/boot"
mount --bind "$BOOTED/../../var" "$BOOTED/var"
mount --bind -o ro /usr "$BOOTED/usr"
mount --bind "$run" "$BOOTED/run"
mount --bind -o ro "$(command -v reconcile)" "$BOOTED/run/bin/reconcile"
mount --bind . "$BOOTED/run/work"
mount --rbind /dev "$BOOTED/dev"
mount -t proc proc "$BOOTED/proc"
mount -t tmpfs tmpfs "$BOOTED/tmp"
cd "$BOOTED"
pivot_root . tmp
umount --lazy --no-mtab /tmp
cd /run/work
PATH=/run/bin:/usr/bin:/usr/sbin TMPDIR=/run HOME=/run exec "$@"
