package main

import (
	"fmt"

	"github.com/waitq/waitq/cmd/waitq/internal/cli"
)

func completionCommand() *cli.Command {
	return &cli.Command{
		Use:   "completion",
		Short: "Print the script with which a shell completes waitq's arguments",
		Groups: []cli.Group{{Title: "Shells:", Commands: []cli.Sub{{Name: "bash", Build: func() *cli.Command {
			return &cli.Command{Use: "bash", Short: "Print the script for bash", Run: func([]string) error {
				_, err := fmt.Println(`__start_waitq() {
	mapfile -t COMPREPLY < <(waitq __completeNoDesc "${COMP_WORDS[@]:1:COMP_CWORD}" | grep -v '^:')
}
complete -o default -F __start_waitq waitq`)
				return err
			}}
		}}}}},
	}
}
