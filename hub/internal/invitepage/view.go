package invitepage

import (
	"crypto/sha256"
	_ "embed" // for the page and its style
	"encoding/base64"
	"html/template"
	"net/http"

	"github.com/skip2/go-qrcode"
)

var (
	//go:embed page.html
	pageText string
	//go:embed page.css
	styleText string
)

// page is a refusal, a config, or else the offer.
type page struct {
	Refusal      string
	Name, Visit  string
	URL, Until   string
	WireGuard    bool
	Config, File string
	QR           template.URL
}

type view struct {
	template *template.Template
	// policy allows the page's own style, its inline image and its form, and nothing else.
	policy string
}

func newView() *view {
	sum := sha256.Sum256([]byte(styleText))
	style := template.FuncMap{"style": func() template.CSS { return template.CSS(styleText) }}
	return &view{
		template: template.Must(template.New("").Funcs(style).Parse(pageText)),
		policy: "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) +
			"'; img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
	}
}

func (v *view) show(w http.ResponseWriter, status int, p page) {
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_ = v.template.Execute(w, p) // fails only if the visitor has gone
}

// qrImage returns "" for a config that is too big for a QR code.
func qrImage(config string) template.URL {
	const pixelsPerModule = 8
	image, err := qrcode.Encode(config, qrcode.Low, -pixelsPerModule)
	if err != nil {
		return ""
	}
	return template.URL("data:image/png;base64," + base64.StdEncoding.EncodeToString(image))
}
