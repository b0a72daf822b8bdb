package registry

import (
	"net/netip"
	"testing"
	"time"
)

func TestAMembersInvitationMakesNoClientByAccident(t *testing.T) {
	r := open(t, t.TempDir())
	alice := WithActor(t.Context(), Actor{ID: "alice", Member: true})
	invite := func(owner, name string) error {
		_, _, err := r.Invite(alice, Change{ClientID: Set(name), Owner: owner}, time.Hour)
		return err
	}
	hers, his := create(t, r, "laptop", Change{Owner: "alice"}), create(t, r, "laptop", Change{Owner: "bob"})
	check(t, invite("", hers.ID))
	refused(t, invite("", his.ID), ErrNotFound, "no client")
	refused(t, invite("alice", "laptop"), ErrConflict, "already exists")

	check(t, r.Remove(alice, hers.ID))
	refused(t, invite("", hers.ID), ErrNotFound, "no client")
	equal(t, r.Len(), 1)
	check(t, invite("alice", "laptop"))
}

func TestAnonymiseDropsWhereAnInvitationWasUsed(t *testing.T) {
	r := open(t, t.TempDir())
	from := netip.MustParseAddr("203.0.113.7")
	_, token, err := r.Invite(t.Context(), Change{ClientID: Set("laptop"), Owner: "alice"}, time.Hour)
	check(t, err)
	_, err = r.Redeem(WithActor(t.Context(), Actor{ID: "invitation", From: from.String()}), token, from, newKey(), newKey())
	check(t, err)
	recorded := func() string {
		records, err := r.Audit(t.Context(), AuditQuery{Action: "client.redeem", Limit: 10})
		check(t, err)
		equal(t, len(records), 1)
		return records[0].Actor.From
	}
	equal(t, recorded(), from.String())
	check(t, r.Transact(t.Context(), func(tx *Tx) error { return tx.Anonymise(t.Context(), "alice", "deleted-1") }))
	equal(t, recorded(), "")
}
