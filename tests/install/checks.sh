#!/bin/bash
# What the scripts that run inside a root share. Any command that fails ends the script.
set -Eeuo pipefail
trap 'echo "FAILED at ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND"' ERR

passed() {
	echo "ok: $*"
}

is_lendfs() {
	[[ $(findmnt --noheadings --output FSTYPE --mountpoint "$1" | tail -n 1) == fuse*.lendfs ]]
}

not() {
	! "$@"
}

# eventually COMMAND...
eventually() {
	local deadline=$((SECONDS + 60))
	until "$@" >/dev/null 2>&1; do
		((SECONDS < deadline)) || return
		sleep 0.1
	done
}
