package record

// A token is stored as its hash, and then as tagged fields with these tags.
const (
	stateTag    = 1
	grantTag    = 3
	graceTag    = 5
	untilTag    = 7
	issuedTag   = 2
	repeatTag   = 4
	inFamilyTag = 6
)

func (p *packer) flagField(tag int, set bool) {
	if set {
		p.count(tag)
		p.string("")
	}
}

func (p *packer) grant(g Grant) {
	p.field(rightsTag, string(g.Rights))
	p.flagField(ownRolesTag, g.OwnRoles)
	p.field(proofsTag, string(g.Proofs))
	p.field(tagsTag, string(g.Tags))
}

func (u *unpacker) grantField(g *Grant, tag uint64, value string) (known bool) {
	switch tag {
	case rightsTag:
		g.Rights = u.rights(value)
	case ownRolesTag:
		g.OwnRoles = true
	case proofsTag:
		g.Proofs = PackedProofs(value)
	case tagsTag:
		g.Tags = Tags(value)
	default:
		return false
	}
	return true
}

func (p *packer) credentials(c *Credentials) {
	p.grant(c.Grant)
	for _, t := range c.tokens {
		token := append(make(packer, 0, 64), t.hash[:]...)
		token.numberField(stateTag, int64(t.state))
		if t.grant != nil {
			var grant packer
			grant.grant(*t.grant)
			token.field(grantTag, string(grant))
		}
		token.numberField(graceTag, t.grace)
		token.numberField(untilTag, t.until)
		token.numberField(issuedTag, t.issued)
		token.field(repeatTag, t.repeat)
		token.flagField(inFamilyTag, t.inFamily)
		p.field(tokenTag, string(token)+t.unknown)
	}
	for _, h := range c.retired {
		p.field(retiredTag, string(h[:]))
	}
}

func (u *unpacker) credentialsField(c *Credentials, tag uint64, value string) (known bool) {
	switch tag {
	case tokenTag:
		u.within(value, func() { c.tokens = append(c.tokens, u.credential()) })
	case retiredTag:
		u.within(value, func() { c.retired = append(c.retired, u.hash()) })
	default:
		return u.grantField(&c.Grant, tag, value)
	}
	return true
}

func (u *unpacker) hash() (h Hash) {
	if copy(h[:], u.rest) < len(h) {
		u.fail()
		return h
	}
	u.rest = u.rest[len(h):]
	return h
}

func (u *unpacker) credential() (t credential) {
	t.hash = u.hash()
	t.unknown = u.fields(func(tag uint64, value string) bool {
		switch tag {
		case stateTag:
			t.state = TokenState(u.numberIn(value))
			u.newer = u.newer || t.state < Current || t.state > Superseded
		case grantTag:
			t.grant = new(Grant)
			u.within(value, func() { // all of a grant is needed
				u.newer = u.fields(func(tag uint64, value string) bool { return u.grantField(t.grant, tag, value) }) != "" || u.newer
			})
			u.rights(string(t.grant.Rights))
		case graceTag:
			t.grace = u.numberIn(value)
		case untilTag:
			t.until = u.numberIn(value)
		case issuedTag:
			t.issued = u.numberIn(value)
		case repeatTag:
			t.repeat = value
		case inFamilyTag:
			t.inFamily = true
		default:
			return false
		}
		return true
	})
	return t
}
