# Completion of waitq for bash. Nothing that is typed or offered is evaluated.

__start_waitq() {
	local line=${COMP_LINE:0:COMP_POINT} program=waitq rest word i
	local -a words=() answer=()
	# Bash also splits at the likes of = and @, so join the words that no space parts.
	for ((i = 0; i <= COMP_CWORD; i++)); do
		rest=${line#"${line%%[![:space:]]*}"}
		word=${COMP_WORDS[i]-}
		if ((i == COMP_CWORD)); then word=$rest; fi
		if ((i == 0)) || [[ $rest != "$line" ]]; then words+=(''); fi
		line=${rest:${#word}}
		if [[ $word == \~/* ]]; then word=$HOME${word:1}; fi
		words[-1]+=${word//[\"\'\\]/}
	done
	if [[ ${words[0]} == */waitq ]]; then program=${words[0]}; fi

	COMPREPLY=()
	mapfile -t answer < <(command "$program" __complete "${words[@]:1}" 2>/dev/null)
	((${#answer[@]})) || return 0
	if [[ ${answer[-1]} != :0 ]]; then compopt +o default 2>/dev/null; fi
	unset 'answer[-1]'

	local kept=${words[-1]%"${2-}"} # bash replaces only its own last word
	for line in "${answer[@]}"; do
		word=${line%%$'\t'*}
		# On a second Tab bash lists and inserts nothing, so there is room for descriptions.
		if [[ ${COMP_TYPE-} == 63 && ${#answer[@]} -gt 1 && $word != "$line" ]]; then
			printf -v word '%-14s (%s)' "$word" "${line#*$'\t'}"
		fi
		COMPREPLY+=("${word#"$kept"}")
	done
}

complete -o default -F __start_waitq waitq
