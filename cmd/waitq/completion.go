package main

import (
	_ "embed"
	"os"
	"strings"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
)

var (
	//go:embed completion/waitq.bash
	bashScript string
	//go:embed completion/waitq.zsh
	zshScript string
	//go:embed completion/waitq.fish
	fishScript string
	//go:embed completion/waitq.ps1
	powershellScript string
)

func completionCommand() *cli.Command {
	return &cli.Command{
		Use:   "completion",
		Short: "Print a shell's completion script",
		Long: `Print the script with which a shell completes waitq's commands, flags, segments
and objects. Each shell's --help says how to load it.`,
		Groups: []cli.Group{{Title: "Shells:", Commands: []cli.Sub{
			shellCommand("bash", bashScript, `  source <(waitq completion bash)       # in this shell, or in ~/.bashrc
  waitq completion bash > ~/.local/share/bash-completion/completions/waitq`),
			shellCommand("zsh", zshScript, `  source <(waitq completion zsh)        # in this shell, or in ~/.zshrc after compinit
  waitq completion zsh > "${fpath[1]}/_waitq"`),
			shellCommand("fish", fishScript, `  waitq completion fish | source        # in this shell
  waitq completion fish > ~/.config/fish/completions/waitq.fish`),
			shellCommand("powershell", powershellScript, `  waitq completion powershell | Out-String | Invoke-Expression   # in this shell, or in $PROFILE`),
		}}},
	}
}

func shellCommand(shell, script, example string) cli.Sub {
	return cli.Sub{Name: shell, Build: func() *cli.Command {
		cmd := &cli.Command{Use: shell + " [--no-descriptions]", Short: "Print the completion script for " + shell, Example: example}
		bare := cmd.Bool("no-descriptions", "offer commands and flags without saying what they do")
		cmd.Run = func([]string) error {
			if *bare {
				script = strings.ReplaceAll(script, " __complete ", " __completeNoDesc ")
			}
			_, err := os.Stdout.WriteString(script)
			return err
		}
		return cmd
	}}
}
