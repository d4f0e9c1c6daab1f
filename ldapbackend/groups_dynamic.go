package ldapbackend

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"

	ber "github.com/go-asn1-ber/asn1-ber"
	"github.com/go-ldap/ldap/v3"
)

const (
	dynamicClass = "groupOfURLs"

	// urlsPerSearch keeps a filter of the longest URLs within what servers accept.
	urlsPerSearch = 32
)

// A candidateURL is a memberURL whose base and scope include the user.
type candidateURL struct {
	memberURL
	group *ldap.Entry
}

// mayBeDynamic is also true for an entry whose classes are hidden.
func mayBeDynamic(entry *ldap.Entry) bool {
	classes := entry.GetEqualFoldAttributeValues("objectClass")
	return len(classes) == 0 || containsFold(classes, dynamicClass)
}

// searchFirstLevel asks for the dynamic groups along with those that list the
// user, so that a directory with none is spared a search.
func (w *groupWalk) searchFirstLevel(ctx context.Context, u *user) error {
	type hit struct {
		source groupSource
		entry  *ldap.Entry
	}
	var hits []hit
	terms := append(slices.Clone(w.queue), equals("objectClass", dynamicClass))
	err := w.search(ctx, w.classFilter(), terms, func(source groupSource, entry *ldap.Entry) error {
		hits = append(hits, hit{source, entry})
		return nil
	})
	if err != nil && !isTooLong(err) {
		return err
	}
	if err != nil || slices.ContainsFunc(hits, func(h hit) bool { return mayBeDynamic(h.entry) }) {
		// The reply does not say which of them list the user, so the queue stays.
		return w.joinDynamic(ctx, u)
	}
	w.asked, w.queue = w.queue, nil
	for _, h := range hits {
		if err := w.join(ctx, h.source, h.entry); err != nil {
			return err
		}
	}
	return nil
}

// joinDynamic tries each memberURL on the user's entry. 389 leaves that to its
// clients, and so does OpenLDAP without the dynlist overlay.
func (w *groupWalk) joinDynamic(ctx context.Context, u *user) error {
	var candidates []candidateURL
	for _, source := range w.sources {
		request := subtreeRequest(source.root.text, allOf(w.classFilter(), equals("objectClass", dynamicClass)),
			[]string{w.groupName, w.memberOf, "memberURL"})
		// Or dynlist may mix the members' attributes into the group's.
		request.Controls = []ldap.Control{ldap.NewControlManageDsaIT(false)}
		groups, err := source.search(ctx, request)
		if isTooLong(err) {
			w.doubtAll("reading dynamic groups: " + searchError(err, source.root.text, "group_base_dn").Error())
			continue
		}
		if err != nil {
			return fmt.Errorf("reading dynamic groups: %w", searchError(err, source.root.text, "group_base_dn"))
		}
		for _, group := range groups {
			more, err := w.urlsReaching(ctx, source, group, u)
			if err != nil {
				return err
			}
			candidates = append(candidates, more...)
		}
	}
	for some := range slices.Chunk(candidates, urlsPerSearch) {
		if err := w.applyURLs(ctx, some, u); err != nil {
			return err
		}
	}
	return nil
}

func (w *groupWalk) urlsReaching(ctx context.Context, s searcher, group *ldap.Entry, u *user) (candidates []candidateURL, _ error) {
	urls := group.GetEqualFoldAttributeValues("memberURL")
	if len(urls) == 0 {
		hasNone, err := satisfied(ctx, s, group.DN, "(!(memberURL=*))")
		if err == nil && !hasNone {
			w.doubt(group, "its memberURL is hidden; allow that to be read")
		}
		return nil, err
	}
	for _, text := range urls {
		if parsed, err := parseMemberURL(text); err != nil {
			w.doubt(group, "a memberURL cannot be used: "+err.Error())
		} else if parsed.reaches(u.dn) {
			candidates = append(candidates, candidateURL{parsed, group})
		}
	}
	return candidates, nil
}

// applyURLs first tries to exclude all the candidates with one search, and otherwise
// splits them in half and repeats. A filter on a hidden or unknown attribute matches
// nothing, and neither does its negation, so only a match of the negation shows that the
// user is not a member.
func (w *groupWalk) applyURLs(ctx context.Context, candidates []candidateURL, u *user) error {
	negations := make([]string, len(candidates))
	for i, r := range candidates {
		negations[i] = "(!" + r.filter + ")"
	}
	if inNone, err := satisfied(ctx, w.sources[0], u.entry.DN, allOf(negations...)); inNone || err != nil {
		return err
	}
	if half := len(candidates) / 2; half > 0 {
		if err := w.applyURLs(ctx, candidates[:half], u); err != nil {
			return err
		}
		return w.applyURLs(ctx, candidates[half:], u)
	}

	r := candidates[0]
	switch isMember, err := satisfied(ctx, w.sources[0], u.entry.DN, r.filter); {
	case err != nil:
		return err
	case !isMember:
		w.doubt(r.group, "the filter of a memberURL is neither true nor false; check its attributes, and allow them to be searched")
	case r.listsAttributes && !w.knownMake.urlAttributesIgnored:
		w.doubt(r.group, "a memberURL names attributes, which to OpenLDAP makes it a list and no group; remove them")
	default:
		return w.joinUnlisted(ctx, r.group)
	}
	return nil
}

// satisfied reports whether an entry matches a filter. One that the server will
// not run is no match.
func satisfied(ctx context.Context, s searcher, name, filter string) (bool, error) {
	entry, err := readEntry(ctx, s, name, filter, noAttributes)
	if err != nil && isServerFault(err) {
		return false, err
	}
	return entry != nil, nil
}

// A server may hang up on a filter that is too long or too deep.
const (
	maxURLBytes    = 4 << 10
	maxFilterDepth = 20
)

// memberURL is the search that finds the members of a dynamic group (RFC 4516).
type memberURL struct {
	base          dn
	scope, filter string

	listsAttributes bool
}

func parseMemberURL(text string) (memberURL, error) {
	const prefix = "ldap:///"
	if len(text) > maxURLBytes {
		return memberURL{}, fmt.Errorf("it is longer than %d bytes", maxURLBytes)
	}
	if !strings.HasPrefix(strings.ToLower(text), prefix) {
		return memberURL{}, errors.New("it must begin with " + prefix)
	}
	var parts [4]string
	for i, part := range strings.Split(strings.TrimRight(text[len(prefix):], "?"), "?") {
		if i == len(parts) {
			return memberURL{}, errors.New("it has an extension")
		}
		var err error
		parts[i], err = url.PathUnescape(part)
		if err != nil {
			return memberURL{}, err
		}
	}
	base, err := parseDN(parts[0])
	if err != nil {
		return memberURL{}, err
	}
	u := memberURL{
		base: base, listsAttributes: parts[1] != "",
		scope: cmp.Or(strings.ToLower(parts[2]), "base"), filter: cmp.Or(strings.TrimSpace(parts[3]), anyEntry),
	}
	if !slices.Contains([]string{"base", "one", "sub"}, u.scope) {
		return memberURL{}, errors.New("its scope must be base, one or sub")
	}
	if !strings.HasPrefix(u.filter, "(") {
		u.filter = "(" + u.filter + ")"
	}
	if compiled, err := ldap.CompileFilter(u.filter); err != nil || !isWellFormed(compiled, maxFilterDepth) {
		return memberURL{}, fmt.Errorf("its filter is malformed, or nested more than %d deep", maxFilterDepth)
	}
	return u, nil
}

// isWellFormed catches what go-ldap compiles and a server takes for a protocol error.
func isWellFormed(filter *ber.Packet, depth int) bool {
	switch filter.Tag {
	case ldap.FilterAnd, ldap.FilterOr, ldap.FilterNot:
		return depth > 0 && len(filter.Children) > 0 &&
			!slices.ContainsFunc(filter.Children, func(part *ber.Packet) bool { return !isWellFormed(part, depth-1) })
	case ldap.FilterPresent:
		return schemaName.MatchString(filter.Data.String())
	case ldap.FilterExtensibleMatch:
		return len(filter.Children) > 1 && filter.Children[0].Data.Len() > 0 && filter.Children[0].Tag != ldap.MatchingRuleAssertionMatchValue
	}
	return len(filter.Children) == 2 && schemaName.MatchString(filter.Children[0].Data.String()) &&
		(filter.Tag != ldap.FilterSubstrings || len(filter.Children[1].Children) > 0)
}

// reaches reports whether an entry lies within the base and scope.
func (u memberURL) reaches(name dn) bool {
	below := len(name) - len(u.base)
	return name.within(u.base) && (u.scope == "sub" || u.scope == "one" && below == 1 || u.scope == "base" && below == 0)
}
