// Sphinx lists pages that match equally in alphabetical order. These mention nearly everything, so they go after the guides.
const LISTINGS = /\/(api-.*|architecture|benchmarks|bibliography|plan-reference|run-folders|studies)$/;

var Scorer = {
  score: ([page, , , , score]) => (LISTINGS.test(page) ? score - 1 : score),
  objNameMatch: 11,
  objPartialMatch: 6,
  objPrio: { 0: 15, 1: 5, 2: -5 },
  objPrioDefault: 0,
  title: 15,
  partialTitle: 7,
  term: 5,
  partialTerm: 2,
};
