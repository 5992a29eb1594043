# Completion of waitq for fish. Nothing that is typed or offered is evaluated.

function __waitq_answer
    set -l typed (commandline -opc | string replace -r '^~/' "$HOME/")
    set -l current (commandline -ct | string unescape)
    set -l program waitq
    string match -q -- '*/waitq' $typed[1]; and set program $typed[1]
    set -e typed[1]
    command -q $program; and command $program __complete $typed "$current" 2>/dev/null
end

complete -c waitq -e
complete -c waitq -f -a '(__waitq_answer | string match -rv "^:")'
complete -c waitq -F -n '__waitq_answer | string match -q :0'
