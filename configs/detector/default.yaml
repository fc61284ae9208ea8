# Options by detector. Add an entry to compare settings or models under labels of your own:
#   +detector.loaded='{name:gmap_em,noise_loading:5}'  +detector.mine.checkpoint=PATH
gmap_em: &paper
  noise_loading: null # σ₀; null is the paper's 3, scaled to the channel's gain
  tol: 5.0e-4
  max_iterations: 1000
  rescale: auto # to the mean power Es, unless that harms a short frame; or true, or false
gmap_aem: *paper
box_pg: *paper
box_em: *paper
box_aiem: *paper
ep:
  damping: 0.1
  tol: 5.0e-3
  max_iterations: 20
exact_map:
  max_hypotheses: null # null is 65,536
nml:
  second_stage: null # null runs it where N W <= 64; or true, or false
# Any other option of a detector takes a plus, as in +detector.gamp.damping=0.5.
