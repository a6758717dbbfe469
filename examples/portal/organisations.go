package main

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// A conversation is in one organisation at a time, and has its tag. There, and only
// there, the group organisations/acme/owners gives the role acme/owners.
const (
	organisationGroups = "organisations"
	organisationTag    = "organisation:"
	owners             = "/owners"
)

// organisationsOf returns the user's roles in each of their organisations.
func organisationsOf(who identity.Identity) map[string][]string {
	all := map[string][]string{}
	for _, m := range who.Memberships {
		if role, ok := strings.CutPrefix(m.Group, "/"+organisationGroups+"/"); ok {
			name, _, _ := strings.Cut(role, "/")
			all[name] = append(all[name], role)
		}
	}
	return all
}

// enter turns what the directory says into the identity and tags for one organisation.
func enter(who identity.Identity, name string) (identity.Identity, []string) {
	everywhere := slices.DeleteFunc(slices.Clone(who.Roles), func(role string) bool { return role == organisationGroups })
	who.Roles = slices.Concat(everywhere, organisationsOf(who)[name])
	return who, []string{organisationTag + name}
}

func enterFirst(who identity.Identity) (identity.Identity, []string) {
	if names := slices.Sorted(maps.Keys(organisationsOf(who))); len(names) > 0 {
		return enter(who, names[0])
	}
	return who, nil
}

type organisation struct {
	Name    string
	Roles   []string
	SignIns int
	Owned   bool
}

func (in *instance) organisations(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	data := struct {
		List     []organisation
		Current  string
		Switched bool
	}{Switched: r.FormValue("done") == "switch"}
	all := organisationsOf(c.Identity)
	for _, name := range slices.Sorted(maps.Keys(all)) {
		n, err := in.reg.Conversations.CountTagged(r.Context(), organisationTag+name)
		if err != nil {
			return err
		}
		data.List = append(data.List, organisation{name, all[name], n, c.Identity.HasRole(name + owners)})
		// The roles decide. A browser that missed the answer to a switch has the new tag, but no new role.
		if slices.ContainsFunc(all[name], c.Identity.HasRole) {
			data.Current = name
		}
	}
	in.render(w, r, http.StatusOK, "organisations", data)
	return nil
}

func (in *instance) switchOrganisation(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	name := r.PostFormValue("organisation")
	who, err := in.users.CreateIdentity(r.Context(), c.Identity.UserID) // the groups may have changed
	if err != nil {
		return err
	}
	if organisationsOf(who)[name] == nil {
		return errNotMember
	}
	who, tags := enter(who, name)
	if c, err = in.sessions.SetIdentityAndTags(w, r, who, tags...); err != nil {
		return err
	}
	in.audit(r.Context(), c, "switched organisation", "organisation", name)
	http.Redirect(w, r, "/organisations?done=switch", http.StatusSeeOther) // a flash would show even if this answer is lost
	return nil
}

// signOutOrganisation asks on a GET, and acts on a POST.
func (in *instance) signOutOrganisation(w http.ResponseWriter, r *http.Request, c *registry.Conversation) error {
	name := r.FormValue("organisation")
	if !c.Identity.HasRole(name + owners) {
		return errNotOwner
	}
	if r.Method != http.MethodPost {
		in.render(w, r, http.StatusOK, "sign-out-organisation", name)
		return nil
	}
	because := registry.WithCause(r.Context(), registry.Cause{Note: "everyone in " + name + " was signed out"})
	if _, err := in.reg.Conversations.EndTagged(because, organisationTag+name); err != nil {
		return err
	}
	in.audit(r.Context(), c, "signed out an organisation", "organisation", name)
	http.Redirect(w, r, afterOrganisationSignOut, http.StatusSeeOther)
	return nil
}
