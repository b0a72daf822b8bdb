package main

import "github.com/spf13/cobra"

func (a *app) inviteCommands() []*cobra.Command { return nil }
