package api

import "github.com/danielgtaylor/huma/v2"

type backupManager interface{}

func routeBackup(huma.API, Manager) {}
