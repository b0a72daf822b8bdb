package api

import "github.com/danielgtaylor/huma/v2"

type invitationManager interface{}

func routeInvitations(huma.API, Manager) {}
