cwlVersion: v1.2
class: CommandLineTool
label: ionocal refine
baseCommand: [ionocal, refine, --json]
requirements:
  ResourceRequirement:
    coresMin: $(inputs.jobs)
    ramMin: 4000
stdout: summary.json

inputs:
  solutions: {type: File, inputBinding: {position: 1}}
  output_name: {type: string, default: refined.h5, inputBinding: {prefix: --output}}
  soltab: {type: "string?", inputBinding: {prefix: --soltab}}
  unit: {type: "string?", inputBinding: {prefix: --unit}}
  time_range: {type: "string?", inputBinding: {prefix: --time-range}}
  phase_model: {type: "string?", inputBinding: {prefix: --phase-model}}
  kernel: {type: "string?", inputBinding: {prefix: --kernel}}
  layer: {type: "string?", inputBinding: {prefix: --layer}}
  noise: {type: "string?", inputBinding: {prefix: --noise}}
  flow: {type: "boolean?", inputBinding: {prefix: --flow}}
  no_flow: {type: "boolean?", inputBinding: {prefix: --no-flow}}
  jobs: {type: int, default: 1, inputBinding: {prefix: --jobs}}
  model: {type: "File?", inputBinding: {prefix: --model}}
  directions: {type: "File?", inputBinding: {prefix: --directions}}
  regions_name: {type: string, default: facets.reg, inputBinding: {prefix: --regions}}
  facets: {type: "int?", inputBinding: {prefix: --facets}}
  sky_model: {type: "File?", inputBinding: {prefix: --sky-model}}
  freqs: {type: "string?", inputBinding: {prefix: --freqs}}
  keep_calibrators: {type: "boolean?", inputBinding: {prefix: --keep-calibrators}}
  station_positions: {type: "File?", inputBinding: {prefix: --station-positions}}

outputs:
  refined: {type: File, outputBinding: {glob: $(inputs.output_name)}}
  regions: {type: File, outputBinding: {glob: $(inputs.regions_name)}}
  summary: stdout
