package pass

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"

	"github.com/agnivade/levenshtein"

	v1 "reconcile/api/v1"
)

// label is a label of a node, or one that a manifest asks for.
type label struct{ key, value string }

func (l label) String() string { return l.key + "=" + l.value }

func labelsOf(pairs map[string]string) (labels []label) {
	for _, key := range slices.Sorted(maps.Keys(pairs)) {
		labels = append(labels, label{key, pairs[key]})
	}
	return labels
}

// checkLabels compares the node's labels with those that the manifests ask for. A slip in either
// would take documents from the node, and leave it with the general ones.
func checkLabels(d *Desired) (err error) {
	var asked []label
	askedAt := map[label]v1.Position{}
	for _, r := range slices.Concat(d.Resources, d.others) {
		for _, l := range labelsOf(r.Head().Metadata.NodeLabels) {
			if _, seen := askedAt[l]; !seen {
				asked = append(asked, l)
				askedAt[l] = r.Head().At("metadata.nodeLabels[" + l.key + "]")
			}
		}
	}
	node := v1.ID{Kind: "Node", Name: d.Node.Name}
	for _, given := range labelsOf(d.Node.Labels) {
		_, isAsked := askedAt[given]
		i := slices.IndexFunc(asked, given.resembles)
		switch {
		case !isAsked && i >= 0:
			err = errors.Join(err, fmt.Errorf("%s: this asks for the label %s, and no manifest asks for the node's %s; correct one of them, or leave that --label out", askedAt[asked[i]], asked[i], given))
		case !isAsked:
			Warn(d, node, "--label "+given.String(), "no manifest asks for this label")
		case i >= 0 && given.value != "":
			Warn(d, node, askedAt[asked[i]].String(), "the label %s may be a slip for the node's %s", asked[i], given)
		}
	}
	return err
}

// resembles reports whether a node's label looks like a slip for another. An empty value is what an
// unset shell variable leaves.
func (l label) resembles(other label) bool {
	if l.key == other.key {
		return isSlip(l.value, other.value) || l.value == "" && other.value != ""
	}
	return l.value == other.value && isSlip(l.key, other.key)
}

// isSlip reports whether two words differ as by a slip of the hand, and not as the names of a series
// do, such as rack1 and rack2, or zone-a and zone-b.
func isSlip(a, b string) bool {
	if a == b {
		return false
	}
	x, y := parts(a), parts(b)
	if strings.Join(x, "") == strings.Join(y, "") {
		return digits(a) == digits(b)
	}
	for len(x) > 1 && len(y) > 1 && x[0] == y[0] {
		x, y = x[1:], y[1:]
	}
	for len(x) > 1 && len(y) > 1 && x[len(x)-1] == y[len(y)-1] {
		x, y = x[:len(x)-1], y[:len(y)-1]
	}
	return len(x) == 1 && len(y) == 1 && digits(a) == digits(b) && isOneKeyOff(x[0], y[0])
}

// parts returns the runs of letters in a word, in lower case.
func parts(word string) []string {
	return strings.FieldsFunc(strings.ToLower(word), func(r rune) bool { return !unicode.IsLetter(r) })
}

func digits(word string) string {
	return strings.Join(strings.FieldsFunc(word, func(r rune) bool { return !unicode.IsDigit(r) }), ".")
}

// isOneKeyOff allows for one letter too many, too few, wrong or out of turn. Short words and a last
// letter differ that little on purpose.
func isOneKeyOff(a, b string) bool {
	if min(len(a), len(b)) < 3 {
		return false
	}
	if len(a) != len(b) {
		return levenshtein.ComputeDistance(a, b) == 1
	}
	i := 0
	for a[i] == b[i] {
		i++
	}
	if i == len(a)-1 {
		return false
	}
	isWrong := len(a) >= 5 && a[i+1:] == b[i+1:]
	isSwapped := a[i] == b[i+1] && a[i+1] == b[i] && a[i+2:] == b[i+2:]
	return isWrong || isSwapped
}
