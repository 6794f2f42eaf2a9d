# Completion for lendfs and lendfsctl. The words come from --help, so they match the program.
# shellcheck shell=bash

# _lendfs_offer WORD COMPGEN-ARGUMENTS...
_lendfs_offer() {
	mapfile -t COMPREPLY < <(compgen "${@:2}" -- "$1")
	[[ $2 == -W ]] || compopt -o filenames 2>/dev/null
}

# _lendfs_options COMMAND...: the long options in its help.
_lendfs_options() {
	"$@" --help 2>/dev/null | sed -nE 's/^ +(-., |lendfs \[OPTIONS\] )?(--[a-z-]+).*/\2/p'
}

_lendfs() {
	local word=$2 previous=$3 keys
	if [[ $previous == -o || $previous == --options ]]; then
		keys=$("$1" --help 2>/dev/null | sed -nE 's/^  ([a-z_]+=).*/\1/p')
		_lendfs_offer "${word##*,}" -W "$keys config= ro allow_other" -P "${word%"${word##*,}"}"
		compopt -o nospace 2>/dev/null
	elif [[ $previous == -c || $previous == --config ]]; then
		_lendfs_offer "$word" -f
	elif [[ $word == -* ]]; then
		_lendfs_offer "$word" -W "$(_lendfs_options "$1")"
	else
		_lendfs_offer "$word" -d
	fi
	return 0
}

_lendfsctl() {
	local word=$2 previous=$3 commands command='' typed
	commands=$("$1" --help 2>/dev/null | sed -nE '/^Commands:/,/^$/s/^  ([a-z]+) .*/\1/p')
	for typed in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
		[[ $command || $'\n'$commands$'\n' != *$'\n'"$typed"$'\n'* ]] || command=$typed
	done
	if [[ $previous == -m || $previous == --mount ]]; then
		_lendfs_offer "$word" -d
	elif [[ $word == -* ]]; then
		_lendfs_offer "$word" -W "$(_lendfs_options "$1" ${command:+"$command"})"
	elif [[ ! $command && $previous != -s && $previous != --socket ]]; then
		_lendfs_offer "$word" -W "$commands"
	elif [[ $command == init && $previous != -* ]]; then
		_lendfs_offer "$word" -A hostname
	else
		_lendfs_offer "$word" -f
	fi
	return 0
}

complete -F _lendfs lendfs
complete -F _lendfsctl lendfsctl
