package api_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"smartvpn/hub"
	"smartvpn/hub/internal/account"
	"smartvpn/hub/internal/api"
)

func TestRequests(t *testing.T) {
	h, err := hub.Open(t.Context(), hub.Config{DataDir: t.TempDir(), Endpoint: "vpn.example.com"})
	if err != nil {
		t.Fatal(err)
	}
	defer h.Close()
	handler := api.New(h, api.Backend{Page: func(ctx context.Context, filter api.Filter) (page api.ClientPage, err error) {
		page.Clients, err = h.ListRegisteredClients(ctx, filter)
		return page, err
	}})
	admin := account.WithCaller(t.Context(), account.Caller{ID: account.LocalUser, Admin: true}, "test")

	var operations []string
	for id := range strings.FieldsSeq(`createClient removeClient getClient listRegisteredClients updateClient
		enableClient disableClient rotateClientKey exportClientConfig generateClientKeypair`) {
		operations = append(operations, `"operationId":"`+id+`"`)
	}
	for _, c := range []struct {
		request, body string
		status        int
		want          []string
	}{
		{"GET /clients", "", 200, []string{`{"clients":[],`}},
		{"POST /clients", `{"clientId":"a","tags":["x"]}`, 201, []string{`"entry"`, `"smartvpnConfig"`, `"wireguardConfig"`, `"noisePrivateKey"`}},
		{"POST /clients", `{"clientId":"a"}`, 409, nil},
		{"POST /clients", `{"clientId":"b","denyTo":["10.0.0.0/8"]}`, 422, []string{"denyTo"}},
		{"POST /clients", `{"clientId":"b","priority":"high"}`, 422, []string{"priority"}},
		{"POST /clients", `{"clientId":"b","presharedKey":"x"}`, 422, []string{"presharedKey"}},
		{"POST /clients", `{"clientId":`, 400, nil},
		{"POST /clients", `{"description":"` + strings.Repeat("x", api.MaxBody) + `"}`, 413, []string{"1048576"}},
		{"GET /clients/b", "", 404, nil},
		{"GET /clients?tags=x", "", 422, []string{"tags"}},
		{"PATCH /clients/a", `{"tags":null,"priority":5}`, 200, []string{`"priority":5`, `"online":false`}},
		{"GET /clients?tag=x", "", 200, []string{`{"clients":[],`}},
		{"POST /clients/a/rotate", "", 200, []string{`"wgPrivateKey"`}},
		{"DELETE /clients/a", "", 204, nil},
		{"GET /openapi.json", "", 200, operations},
		{"GET /docs", "", 404, nil},
	} {
		method, path, _ := strings.Cut(c.request, " ")
		request, response := httptest.NewRequestWithContext(admin, method, api.Prefix+path, strings.NewReader(c.body)), httptest.NewRecorder()
		if method != http.MethodGet {
			request.Header.Set("Content-Type", "application/json")
		}
		handler.ServeHTTP(response, request)
		if response.Code != c.status || response.Header().Get("Cache-Control") != "no-store" {
			t.Errorf("%s %.60s: got %d %v, want %d: %s", c.request, c.body, response.Code, response.Header(), c.status, response.Body)
		}
		for _, part := range c.want {
			if !strings.Contains(response.Body.String(), part) {
				t.Errorf("%s %.60s: %s is missing from %s", c.request, c.body, part, response.Body)
			}
		}
	}
}
