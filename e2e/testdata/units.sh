# Units that fail in each way that systemd knows, told from inside a node that applies by hand.
trap 'set +x; echo FAILED; tail -n 30 /run/trace; cat /run/pass; systemctl status app --no-pager; systemctl poweroff' EXIT
exec 2>/run/trace
set -x
systemctl is-system-running --wait || true
reconcile export --dir /run/m

# unit SETTINGS starts app.service with a good file.
unit() {
	pass good
	printf '[Service]\n%b\n' "$1" >/run/systemd/system/app.service
	systemctl daemon-reload
	systemctl restart app
}

# pass CONTENT [FIELD] declares the unit's file, and applies it.
pass() {
	cat >/run/m/app.yaml <<-END
		apiVersion: reconcile/v1
		kind: Overlay
		metadata: {name: app}
		spec: {stateroot: debian, files: [{path: /etc/app.conf, content: $1}]${2:+, $2: [app.service]}}
	END
	reconcile apply /run/m >/run/pass 2>&1
}

# fails CONTENT FIELD MESSAGE checks that the pass after the change is an error.
fails() {
	pass "$1" "$2" || true
	sleep 3
	if pass "$1" "$2"; then return 1; fi
	grep -q "app.service $3" /run/pass
}

program='ExecStart=/bin/sh -c "grep -q good /etc/app.conf && exec sleep infinity"'

unit 'ExecStartPre=grep -q good /etc/app.conf\nExecStart=sleep infinity'
fails bad restart 'has not run'
systemctl reset-failed app
fails bad restart 'has not run'
pass good
systemctl is-active app
echo "a restart that failed"

unit "$program"
fails bad restart 'has not run'
pass good restart
systemctl is-active app
echo "a program that died after its start"

unit "$program\nRestart=always\nRestartSec=10min"
fails bad restart 'has not run'
pass good restart
systemctl is-active app
echo "a crash loop"

unit "$program\nExecReload=test ! -e /run/no-reload"
touch /run/no-reload
fails goodish reload 'still runs'
systemctl reset-failed app
fails goodish reload 'still runs'
systemctl reload app || systemctl reset-failed app
fails goodish reload 'still runs'
systemctl daemon-reload
fails goodish reload 'still runs'
rm /run/no-reload
systemctl reload app
pass goodish reload
echo "a reload that failed"

systemctl stop app
pass good restart
test "$(systemctl is-active app)" = inactive
systemctl mask app
pass goodish restart
echo "a unit that was stopped, or masked"

echo "every unit has been seen to"
trap - EXIT
systemctl poweroff
