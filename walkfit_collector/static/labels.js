// Short labels for long names. Each keeps what sets its name apart from the others.

const MAX_LETTERS = 18;

const inWord = (letter) => letter !== undefined && /[\p{L}\p{N}]/u.test(letter);

/** One label for each name, in order, and no two alike. */
export function labels(names) {
  const spelt = names.map((name) => [...name]);
  const short = spelt.some((letters) => letters.length > MAX_LETTERS) ? apart(spelt) : names;
  const alike = placesOf(short);
  return short.map((label, i) => (alike.get(label).length > 1 ? names[i] : label));
}

/** Shorten labels that still look alike again, by removing the text that they share with each other. */
function apart(names) {
  const short = withoutShared(names).map(clipped);
  for (const places of placesOf(short).values()) {
    if (places.length === 1 || places.length === names.length) continue;
    apart(places.map((place) => names[place])).forEach((label, i) => (short[places[i]] = label));
  }
  return short;
}

/** An ellipsis replaces the beginning and the end that all share, in whole words where those fit. */
function withoutShared(names) {
  if (names.length === 1) return names;
  const shortest = Math.min(...names.map((name) => name.length));
  const [first] = names;
  const shared = (at, most) => {
    let length = 0;
    while (length < most && names.every((name) => name.at(at(length)) === first.at(at(length)))) length++;
    return length;
  };
  const cut = (head, tail) => names.map((name) => [
    ...(head > 1 ? "…" : name.slice(0, head)),
    ...name.slice(head, name.length - tail),
    ...(tail > 1 ? "…" : name.slice(name.length - tail)),
  ]);
  const head = shared((i) => i, shortest - 1);
  const tail = shared((i) => -1 - i, shortest - 1 - head);
  let [wordsHead, wordsTail] = [head, tail];
  while (wordsHead > 0 && inWord(first[wordsHead - 1])) wordsHead--;
  while (wordsTail > 0 && inWord(first.at(-wordsTail))) wordsTail--;
  const inWords = cut(wordsHead, wordsTail);
  return inWords.every((name) => name.length <= MAX_LETTERS) ? inWords : cut(head, tail);
}

function clipped(letters) {
  const excess = letters.length - MAX_LETTERS;
  return (excess > 0 ? letters.toSpliced(MAX_LETTERS / 2, excess + 1, "…") : letters).join("");
}

/** Group the indices of the labels by their text. */
function placesOf(short) {
  const places = new Map(short.map((label) => [label, []]));
  short.forEach((label, place) => places.get(label).push(place));
  return places;
}
