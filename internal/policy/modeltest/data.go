package modeltest

import (
	"maps"
	"slices"
)

func (m *model) checkDataKept() {
	for _, text := range slices.Sorted(maps.Keys(m.data)) {
		if !slices.Contains(m.now.Data[:], text) && !slices.Contains(m.now.Aside, text) {
			m.broken(dataKept, "%q is not in /var, and status does not name it as set aside", text)
			delete(m.data, text)
		}
	}
}

// checkData requires a service's files to stay where they are, unless one of these contents claims them.
func (m *model) checkData(contents []Content, pruned bool) {
	claimed := [DataFiles]bool{Conf: pruned}
	for _, c := range contents {
		claimed[Conf] = claimed[Conf] || c.Conf != 0
		claimed[DB] = claimed[DB] || c.Conf == FolderAbsent
	}
	for file, text := range m.before.Data {
		switch {
		case !m.data[text]:
		case m.now.Data[file] == text:
			if m.before.FolderKept && !m.now.FolderKept {
				m.broken(folderLeft, "the service's folder has lost its owner or mode")
			}
		case claimed[file]:
			m.reach("a declared path displaces data")
		default:
			m.broken(dataKept, "nothing declares %s, but %q became %q", DataFile(file), text, m.now.Data[file])
		}
	}
}

// hasVar reports whether /var is as a content declares it.
func (m *model) hasVar(c Content) bool {
	switch c.Conf {
	case 0:
		return true
	case ConfAbsent:
		return m.now.Data[Conf] == ""
	case FolderAbsent:
		return m.now.Data == [DataFiles]string{}
	}
	return m.now.Data[Conf] == DeclaredText(c.Conf)
}
