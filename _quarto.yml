project:
  type: website
  output-dir: _docs

format:
  html:
    theme: cosmo
    css: styles.css
    grid:
      body-width: 1000px
    toc: true
    html-math-method: mathml
    code-overflow: wrap

website:
  title: prevalent_pairwise
  description: Cox regression for age at onset that uses a biobank's prevalent cases
  page-navigation: true
  sidebar:
    style: docked
    search: true
    collapse-level: 2
    contents:
      - section: Start here
        contents:
          - index.ipynb
          - tutorial.ipynb
      - section: Guides
        contents:
          - guides/trust.ipynb
          - guides/uk_biobank.ipynb
          - guides/hazards.ipynb
          - genetics/replication.ipynb
          - genetics/scanning.ipynb
      - section: The method
        contents:
          - section: The model
            contents:
              - method/likelihoods.ipynb
              - data/outcomes.ipynb
          - section: Standard fits
            contents:
              - method/risk_sets.ipynb
              - method/cox.ipynb
              - method/nuisance.ipynb
          - section: Pairs
            contents:
              - method/pairs.ipynb
              - method/pair_terms.ipynb
              - method/people.ipynb
              - method/exponential.ipynb
              - method/pair_kernel.ipynb
          - section: Estimate and variance
            contents:
              - method/newton.ipynb
              - method/estimation.ipynb
              - method/sensitivity.ipynb
              - method/variance.ipynb
              - method/bootstrap.ipynb
          - section: Variants
            contents:
              - genetics/refit.ipynb
              - genetics/multiple_testing.ipynb
              - genetics/score.ipynb
              - genetics/saddlepoint.ipynb
          - section: Other estimators
            contents:
              - method/likelihood_ii.ipynb
              - model/comparators.ipynb
      - section: Studies
        contents:
          - studies/simulation.ipynb
          - studies/ubc.ipynb
          - studies/scan_study.ipynb
          - studies/benchmarks.ipynb
          - section: How they are run
            contents:
              - data/simulated.ipynb
              - data/biobank.ipynb
              - studies/replicates.ipynb
              - studies/checkpoints.ipynb
              - studies/performance.ipynb
              - studies/look_alike.ipynb
              - studies/scan_checks.ipynb
              - studies/scan_speed.ipynb
              - studies/timing.ipynb
              - studies/targets.ipynb
      - section: Reference
        contents:
          - reference.ipynb
          - guides/symbols.ipynb
          - guides/contributing.ipynb
          - section: Cohorts
            contents:
              - data/cohort.ipynb
              - data/rules.ipynb
              - data/histories.ipynb
              - data/dates.ipynb
              - data/columns.ipynb
              - data/nafld.ipynb
          - section: Tables
            contents:
              - data/tables.ipynb
              - data/text_files.ipynb
              - data/cells.ipynb
              - data/binary_files.ipynb
              - data/output.ipynb
          - section: Formulas
            contents:
              - data/formulas.ipynb
              - data/covariates.ipynb
              - data/factors.ipynb
              - data/matrices.ipynb
              - data/onset_terms.ipynb
          - section: The fitter
            contents:
              - model/fitter.ipynb
              - model/summary.ipynb
              - model/uncertainty.ipynb
              - model/diagnostics.ipynb
              - model/prediction.ipynb
              - model/plots.ipynb
              - model/transitions.ipynb
              - model/options.ipynb
              - model/design.ipynb
              - model/record.ipynb
          - section: Genotypes and scans
            contents:
              - genetics/genotypes.ipynb
              - genetics/sources.ipynb
              - genetics/plink.ipynb
              - genetics/bgen_vcf.ipynb
              - genetics/alleles.ipynb
              - genetics/replication_plots.ipynb
              - genetics/summary_statistics.ipynb
              - genetics/scan_plots.ipynb
              - genetics/scan_blocks.ipynb
              - genetics/packed.ipynb
              - genetics/journal.ipynb
          - section: The command line
            contents:
              - cli.ipynb
              - commands/fit.ipynb
              - commands/replicate.ipynb
              - commands/scan.ipynb
              - commands/simulate.ipynb
              - commands/benchmark.ipynb
              - commands/options.ipynb
          - section: Errors, threads and workers
            contents:
              - data/errors.ipynb
              - method/compute.ipynb
              - method/workers.ipynb
