# shellcheck shell=sh
# Shared by the checks. Each is a script that names its cases with `check` and ends with `finish`.

checkout=$(cd "$(dirname "$0")/../.." && pwd)
# shellcheck source=packaging/debian-tools.sh
. "$checkout/packaging/debian-tools.sh"

if [ -e /.scratch-machine ]; then
	work=/mnt/work
	output=/run/check-output
else
	work=$(mktemp -d)
	output=$work/output
	chmod 755 "$work"
	: >"$work/results"
	trap 'stop_children; rm -rf "$work"' EXIT
	trap 'exit 1' HUP INT TERM
fi
children=

# check CLAIM COMMAND...: the command's output is shown only if it fails.
check() {
	claim=$1
	shift
	if "$@" >"$output" 2>&1 </dev/null; then
		echo "ok      $claim"
	else
		echo "FAILED  $claim"
		sed 's/^/        /' "$output" >&2
	fi | tee -a "$work/results"
}

finish() {
	passed=$(grep -c ^ok "$work/results" || true)
	failed=$(grep -c ^FAILED "$work/results" || true)
	echo "$passed passed, $failed failed"
	[ "$passed" -gt 0 ] && [ "$failed" = 0 ]
}

# exits STATUS COMMAND...
exits() (
	expected=$1
	shift
	status=0
	"$@" || status=$?
	[ "$status" = "$expected" ]
)

# prints PATTERN COMMAND...
prints() (
	pattern=$1
	shift
	printed=$("$@" 2>&1 || true)
	echo "$printed"
	echo "$printed" | grep -qE -e "$pattern"
)

not() {
	! "$@"
}

# Tries for 20 seconds.
soon() (
	deadline=$(($(date +%s) + 20))
	until "$@" >/dev/null 2>&1; do
		[ "$(date +%s)" -lt "$deadline" ] || { "$@"; return; }
		sleep 0.1
	done
)

stop_children() {
	for child in $children; do
		kill "$child" 2>/dev/null || true
		wait "$child" 2>/dev/null || true
	done
	children=
}

# start_upstream BINARY FOLDER: a stapling upstream on loopback. It knows www.demo.example, and
# leaves its root anchor in FOLDER/root.ds.
start_upstream() {
	mkdir -p "$2"
	"$1" demo --dir "$2" >"$2/log" 2>&1 &
	children="$children $!"
	soon grep -q '^Try it:' "$2/log"
	upstream_name=$(sed -n 's/^name = "\(.*\)".*/\1/p' "$2/danestub.toml")
	upstream_address=$(sed -n 's/^addresses = \["\([^"]*\)".*/\1/p' "$2/danestub.toml")
	export upstream_name upstream_address
}

# What the upstream says of www.demo.example, and what the resolver of before says.
export through_danestub='^192\.0\.2\.80\b' through_old_resolver='^192\.0\.2\.1\b'

# start_old_resolver ADDRESS
start_old_resolver() {
	dnsmasq --conf-file=/dev/null --no-resolv --bind-interfaces --listen-address="$1" \
		--local=/#/ --host-record=www.demo.example,192.0.2.1 --pid-file=
}

# resolves PATTERN [NAME]: asks as any program would.
resolves() {
	prints "$1" getent hosts "${2:-www.demo.example}"
}

# on_scratch_machine INIT FUNCTION: runs a function of the calling script as root of a machine
# made by ./machine, which is thrown away afterwards.
on_scratch_machine() {
	echo "== $2"
	"$checkout/packaging/tests/machine" "$work" "$1" "/mnt/checkout/packaging/tests/${0##*/}" "$2" ||
		check "$2 runs to its end" false
}

# on_scratch_machines INIT FUNCTION...: the same for several, two at a time, since they mostly wait.
on_scratch_machines() {
	init=$1
	shift
	while [ $# -gt 1 ]; do
		on_scratch_machine "$init" "$2" >"$work/second" 2>&1 &
		second=$!
		on_scratch_machine "$init" "$1"
		wait $second
		cat "$work/second"
		shift 2
	done
	[ $# = 0 ] || on_scratch_machine "$init" "$1"
}

# Every script that uses scratch machines ends with this.
run_main_or_function() {
	if [ -e /.scratch-machine ]; then "$1"; else main "$@"; fi
}

# On a scratch machine: starts both resolvers, and writes /run/demo/own.toml for the upstream.
start_world() {
	start_old_resolver 127.0.0.2
	start_upstream "$work/danestub" /run/demo
	cat >/run/demo/own.toml <<-EOF
		trust_anchor_file = "root.ds"
		$(sed -n '/^\[\[upstream]]/,$p' /run/demo/danestub.toml)
	EOF
}

# Kind, mode, owner, link and bytes of all that setup may touch.
snapshot() {
	find /etc /usr/local/bin /usr/local/lib/systemd -printf '%p %y %m %u:%g %l\n' 2>/dev/null | sort
	find /etc -type f -print0 | sort -z | xargs -0 cksum
}

is_as_in() {
	snapshot | diff "$1" -
}
