package api

import "github.com/danielgtaylor/huma/v2"

type bulkManager interface{}

func routeBulk(huma.API, Manager) {}
