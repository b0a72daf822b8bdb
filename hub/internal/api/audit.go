package api

import "github.com/danielgtaylor/huma/v2"

type auditManager interface{}

func routeAudit(huma.API, Manager) {}
