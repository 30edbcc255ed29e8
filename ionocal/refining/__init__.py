"""From input gains and a prediction to output gains; facets and their placement."""
