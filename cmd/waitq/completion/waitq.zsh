#compdef waitq
# Completion of waitq for zsh. Nothing that is typed or offered is evaluated.

_waitq() {
	local program=waitq line
	local -a typed answer offers
	typed=("${(@Q)words[1,CURRENT-1]}" "${(Q)PREFIX}")
	typed=("${(@)typed/#\~\//$HOME/}")
	[[ $typed[1] == */waitq ]] && program=$typed[1]

	answer=("${(@f)$(command "$program" __complete "${(@)typed[2,-1]}" 2>/dev/null)}")
	for line in "${(@)answer[1,-2]}"; do
		offers+=("${${line//:/\\:}/$'\t'/:}")
	done
	_describe waitq offers && return
	[[ $answer[-1] == :0 ]] && _files
}

if [[ $funcstack[1] == _waitq ]]; then # loaded from $fpath, by the first Tab
	_waitq "$@"
else
	compdef _waitq waitq
fi
