# Completion of waitq for PowerShell 7.3 or later. Nothing that is typed or offered is evaluated.

Register-ArgumentCompleter -Native -CommandName waitq -ScriptBlock {
    param($current, $command, $cursor)
    $typed = @(foreach ($word in $command.CommandElements) {
        if ($word.Extent.EndOffset -ge $cursor) { break }
        $text = if ($word -is [System.Management.Automation.Language.StringConstantExpressionAst]) { $word.Value } else { $word.Extent.Text }
        if ($text.StartsWith('~/')) { $HOME + $text.Substring(1) } else { $text }
    })
    $program = if ($typed[0] -clike '*/waitq') { $typed[0] } else { 'waitq' }
    $words = @($typed | Select-Object -Skip 1) + $current.Trim("'", '"')

    $PSNativeCommandArgumentPassing = 'Standard' # which keeps an empty word
    $answer = @(& $program __complete @words 2>$null)
    foreach ($line in $answer | Select-Object -SkipLast 1) {
        $offer = $line.Split("`t", 2)
        $text = if ($offer[0].StartsWith('@')) { "'$($offer[0])'" } else { $offer[0] } # or it would splat
        [System.Management.Automation.CompletionResult]::new($text, $offer[0], 'ParameterValue', $offer[-1])
    }
    # PowerShell falls back on file names unless it gets something.
    if ($answer.Count -eq 1 -and $answer[0] -ne ':0') { '' }
}
