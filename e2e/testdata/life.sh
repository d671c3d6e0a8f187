# The life of a node, told from inside. This runs at every boot and goes on where it left off, while
# reconcile.service follows the git repository that it commits to.
trap 'set +x; echo FAILED; tail -n 20 /run/trace; journalctl -b -n 60 -u reconcile -u ssh --no-pager; reconcile status; systemctl poweroff' EXIT
exec 2>/run/trace
set -x
mkdir -p /var/life
cd /var/life
step=$(cat step 2>/dev/null || echo start)
version=$(cat /usr/share/version 2>/dev/null || echo 1)
echo "boot: step $step, version $version"

next() {
	echo "$1" >step
	sync
	trap - EXIT
	systemctl "${2:-reboot}"
	exit
}

wait_for() {
	for _ in $(seq 240); do
		if eval "$1"; then return; fi
		sleep 1
	done
	echo "gave up waiting for: $1"
	return 1
}

# commit REF GREETING declares a system and a file, and waits until the node has applied them.
commit() {
	cat >repo/node.yaml <<-END
		apiVersion: reconcile/v1
		kind: Stateroot
		metadata: {name: debian}
		---
		apiVersion: reconcile/v1
		kind: Deployment
		metadata: {name: os}
		spec:
		  stateroot: debian
		  source: {ref: $1}
		  kernelArgs: [root=LABEL=root, rw, console=ttyS0, quiet]
		  healthChecks:
		    - command: [systemctl, is-system-running, --wait]
		    - command: [grep, -v, unhealthy, /usr/share/version]
		---
		apiVersion: reconcile/v1
		kind: Overlay
		metadata: {name: config}
		spec: {stateroot: debian, files: [{path: /etc/greeting, content: $2}], restart: [ssh.service]}
	END
	git -C repo add .
	git -C repo -c user.name=Test -c user.email=test@example.org commit -qm "$1 $2"
	wait_for "reconcile status | grep -q $(git -C repo rev-parse HEAD)"
}

# agree DEFAULT BOOTED checks what ostree itself says.
agree() {
	ostree admin status >status
	head -n 1 status | grep -q "debian $(ostree rev-parse "$1")"
	grep -q "^\* debian $(ostree rev-parse "$2")" status
	echo "ostree agrees: default $1, booted $2"
}

# stays_put waits for passes that must not bring a rejected generation back.
stays_put() {
	wait_for "journalctl -b -u reconcile | grep -q 'is not tried again'"
	sleep 12
	test ! -e /run/reboot-required
	agree os/2 os/2
	test "$(cat /etc/greeting)" = third
}

case $step in
start)
	findmnt -no OPTIONS /sysroot | grep -q '^ro'
	git init -q -b main repo
	commit os/1 first
	# Only a running unit is restarted, and this one waits for its host keys to be made.
	wait_for "systemctl is-active -q ssh.service"
	sshd=$(systemctl show -P MainPID ssh.service)
	commit os/1 second
	test "$(cat /etc/greeting)" = second
	test "$(systemctl show -P MainPID ssh.service)" != "$sshd"
	test ! -e /run/reboot-required
	agree os/1 os/1
	echo "a file change arrived with no reboot"

	commit os/2 third
	test -e /run/reboot-required
	test "$(cat /etc/greeting)" = second
	findmnt -no OPTIONS /sysroot | grep -q '^ro'
	agree os/2 os/1
	echo late >/etc/edited-late
	touch /run/edit-at-shutdown
	next upgraded
	;;
upgraded)
	test "$version $(cat /etc/greeting) $(cat /etc/edited-late) $(cat /etc/edited-at-shutdown)" = "2 third late shutdown"
	wait_for "reconcile status | grep -q 'default, booted, healthy'"
	agree os/2 os/2
	echo "an OS change arrived with a reboot, keeping the late edits"
	commit os/unhealthy fourth
	agree os/unhealthy os/2
	next unhealthy
	;;
unhealthy)
	if [ "$version" = unhealthy ]; then
		# The watcher reboots by itself.
		trap - EXIT
		echo >>unhealthy-boots
		exit
	fi
	test "$version $(wc -l <unhealthy-boots)" = "2 1"
	reconcile status | grep 'health check `grep'
	stays_put
	echo "an unhealthy generation was rolled back, and not tried again"
	commit os/panicking fifth
	agree os/panicking os/2
	next panicked
	;;
panicked)
	test "$version" = 2
	wait_for "reconcile status | grep 'did not boot as far as its health checks'"
	stays_put
	echo "a panicking generation was rolled back, and not tried again"
	commit os/fixed sixth
	agree os/fixed os/2
	next fixed
	;;
fixed)
	test "$version $(cat /etc/greeting) $(cat /etc/edited-late)" = "fixed sixth late"
	wait_for "reconcile status | grep -q 'default, booted, healthy'"
	agree os/fixed os/fixed
	systemctl show -P StatusText reconcile.service
	echo "the whole life has passed"
	next "done" poweroff
	;;
esac
