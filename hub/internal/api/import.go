package api

import "github.com/danielgtaylor/huma/v2"

type importManager interface{}

func routeImport(huma.API, Manager) {}
