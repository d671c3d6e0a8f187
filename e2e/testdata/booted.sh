#!/bin/sh
# Runs a command as on a machine that has booted the deployment in $BOOTED: that is its root, and
# /sysroot and /boot are read-only. The host's /usr stands in for the tree's, so that its programs
# work, and systemctl only notes its arguments in systemctl.log. The working folder stays the same.
set -eu
if [ -z "${INSIDE:-}" ]; then
	INSIDE=1 exec unshare --mount --pid --fork --kill-child --propagation private "$0" "$@"
fi
run=$PWD/run-$(basename "$BOOTED")
mkdir -p "$run/bin" "$run/work" "$run/ostree"
touch "$run/ostree-booted"
cp "$(command -v reconcile)" "$run/bin/.new" && mv "$run/bin/.new" "$run/bin/reconcile"
printf '#!/bin/sh\necho "$*" >>/run/work/systemctl.log\n' >"$run/bin/systemctl"
chmod +x "$run/bin/systemctl"

mount --bind "$BOOTED" "$BOOTED"
mount --make-private "$BOOTED"
mount --bind -o ro sr "$BOOTED/sysroot"
mount --bind -o ro sr/boot "$BOOTED/boot"
mount --bind "$BOOTED/../../var" "$BOOTED/var"
mount --bind -o ro /usr "$BOOTED/usr"
mount --bind "$run" "$BOOTED/run"
mount --bind . "$BOOTED/run/work"
mount --rbind /dev "$BOOTED/dev"
mount -t proc proc "$BOOTED/proc"
mount -t tmpfs tmpfs "$BOOTED/tmp"
cd "$BOOTED"
pivot_root . tmp
umount --lazy --no-mtab /tmp
cd /run/work
PATH=/run/bin:/usr/bin:/usr/sbin TMPDIR=/run HOME=/run exec "$@"
