package journal

// Identify tells what an excerpt is from its bytes alone, and gives its records, checked.
func Identify(excerpt []byte) (layer uint64, _ Range, records []byte, _ error) {
	if len(excerpt) <= headerSize {
		return 0, Range{}, nil, ErrDamaged
	}
	layer, _ = parseMark(excerpt[layerAt:]) // Records checks both.
	end, _ := parseMark(excerpt[syncedAt:])
	r := Range{From: int64(end) - int64(len(excerpt)-headerSize), To: int64(end)}
	if r.From < Start || r.From > r.To {
		return 0, Range{}, nil, ErrDamaged
	}
	records, err := Records(excerpt, layer, r.From, r.To)
	return layer, r, records, err
}
