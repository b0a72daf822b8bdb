package api

// Diagnosis is what the doctor found on the hub's host.
type Diagnosis struct {
	// OK is false if any finding is an error.
	OK bool `json:"ok"`
	// Serving is false if the findings are about a hub that has yet to start.
	Serving bool `json:"serving"`
	// Findings come worst first.
	Findings []Finding `json:"findings"`
}

// Finding is one thing that is wrong, with its fix.
type Finding struct {
	// ID names the kind of finding and does not change. Several may share one.
	ID       string   `json:"id"`
	Severity Severity `json:"severity"`
	Problem  string   `json:"problem"`
	Fix      string   `json:"fix"`
	// Commands are shell lines for root to run in order, where there are any.
	Commands []string `json:"commands,omitempty"`
}

// Severity says how much a finding matters.
type Severity string

// The severities.
const (
	SeverityError   Severity = "error"
	SeverityWarning Severity = "warning"
	SeverityUnknown Severity = "unknown"
)
